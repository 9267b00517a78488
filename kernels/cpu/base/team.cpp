#include "team.h"

#include <algorithm>
#include <future>
#include <system_error>
#include <vector>

namespace rg {
namespace {

constexpr std::chrono::milliseconds kPollInterval{50};
// Work of this many nanoseconds is worth a thread. It is about twice what it takes to start one.
constexpr double kWorthAThread = 1e5;

}  // namespace

Team::Team(int threads, bool (*interrupted)())
    : threads_(threads),
      interrupted_(interrupted),
      next_poll_(std::chrono::steady_clock::now() + kPollInterval) {}

int Team::workers(std::size_t tasks, double cost) const {
  return int(std::max(1.0, std::min({double(threads_), double(tasks), cost / kWorthAThread})));
}

bool Team::stopped(int worker) {
  if (stopped_.load(std::memory_order_relaxed)) return true;
  if (worker != 0 || !interrupted_ || std::chrono::steady_clock::now() < next_poll_) return false;
  stopped_ = interrupted_();
  next_poll_ = std::chrono::steady_clock::now() + kPollInterval;
  return stopped_;
}

void Team::run(std::size_t count, int workers, Task task, void* context) {
  std::atomic<std::size_t> next{0};
  const auto work = [&](int worker) {
    for (std::size_t index; (index = next++) < count && !stopped(worker);) {
      task(context, index, worker);
    }
  };
  std::vector<std::future<void>> helpers;
  helpers.reserve(workers - 1);
  try {
    for (int worker = 1; worker < workers; ++worker) {
      helpers.push_back(std::async(std::launch::async, work, worker));
    }
  } catch (const std::system_error&) {
    // The system has no more threads. Those that started share the tasks.
  }
  work(0);
  for (auto& helper : helpers) {
    while (helper.wait_for(kPollInterval) != std::future_status::ready) stopped(0);
    helper.get();
  }
}

}  // namespace rg
