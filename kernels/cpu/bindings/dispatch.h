// Picks an instruction set, and runs one of its kernels without the GIL.
#pragma once

#include <cstdlib>

#include "../targets.h"
#include "arrays.h"

namespace bindings {

// The most threads to use, and whether this thread receives signals.
using Settings = std::tuple<int, bool>;

const auto kTargets = [] {
  rg::NamedTarget found[3];
  return std::vector<rg::NamedTarget>(found, found + rg::usable_targets(found));
}();

// Returns the best instruction set, unless RECTIGAUSS_ISA names another.
inline const rg::NamedTarget& chosen() {
  // A MinGW build for msvcrt.dll has its own copy of the environment, as it was at the start.
  const char* const wanted = std::getenv("RECTIGAUSS_ISA");
  if (!wanted || !*wanted) return kTargets.front();
  std::string known;
  for (const auto& target : kTargets) {
    if (std::string(target.name) == wanted) return target;
    known += (known.empty() ? "" : ", ") + std::string(target.name);
  }
  throw nb::value_error(
      ("RECTIGAUSS_ISA is '" + std::string(wanted) + "'; this processor has " + known).c_str());
}

// Returns whether a handler of a signal has raised, as that of Ctrl-C does.
inline bool interrupted() {
  nb::gil_scoped_acquire lock;
  return PyErr_CheckSignals() != 0;
}

template <class Job>
void run(void (*kernel)(const Job&, rg::Team&), const Job& job, const Settings& settings) {
  const auto& [threads, signals] = settings;
  if (!job.n) return;
  {
    nb::gil_scoped_release unlock;
    rg::Team team(threads, signals ? interrupted : nullptr);
    kernel(job, team);
  }
  if (PyErr_Occurred()) throw nb::python_error();
}

// Runs the kernel that the chosen instruction set has for the dtype T.
template <class T, class Job>
void run(void (*rg::Kernels<T>::*member)(const Job&, rg::Team&), const Job& job,
         const Settings& settings) {
  if constexpr (sizeof(T) == 4) {
    run(chosen().target->float32.*member, job, settings);
  } else {
    run(chosen().target->float64.*member, job, settings);
  }
}

}  // namespace bindings
