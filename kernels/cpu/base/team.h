// The threads of one call. They end with each `run`, so a fork finds no pool and no held lock.
#pragma once

#include <atomic>
#include <chrono>
#include <cstddef>

namespace rg {

class Team {
 public:
  using Task = void (*)(void* context, std::size_t index, int worker);

  // `interrupted` may be null. It is called now and then, on the calling thread alone.
  Team(int threads, bool (*interrupted)());

  // How many workers a run of this many tasks and nanoseconds of work gets.
  int workers(std::size_t tasks, double cost) const;

  // Runs tasks 0 to count - 1. Worker 0 is the calling thread, and any task's exception reaches it.
  void run(std::size_t count, int workers, Task task, void* context);

  // Whether to abandon the call.
  bool stopped(int worker);

 private:
  const int threads_;
  bool (*const interrupted_)();
  std::atomic<bool> stopped_{false};
  std::chrono::steady_clock::time_point next_poll_;
};

}  // namespace rg
