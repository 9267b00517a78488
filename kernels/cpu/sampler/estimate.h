// The whole of `estimate` for a network. Each worker takes one point at a time. The last few slow
// points are set aside, and then the whole team works on each in turn.
#pragma once

#include "rounds.h"

namespace RG_TARGET {

// Returns how many points may be in progress at once, given the memory that each holds.
inline size_t most_in_hand(const rg::EstimateJob& job, const Layers& layers) {
  constexpr size_t kEntries = size_t(1) << 24;
  const size_t terms = smaller(layers.units + layers.kinks, most_kinks(job.dimensions));
  const size_t entries =
      (job.q + job.dimensions) * (layers.units + 3 * terms + 1024) + job.q * job.q + terms * terms +
      job.m * (layers[0].outputs + (job.matrix.data ? job.m : 0)) + (size_t(1) << 19);
  return larger(kEntries / entries, 1);
}

inline void estimate(const rg::EstimateJob& job, rg::Team& team) {
  const Runner everyone{team, 0, team.workers(size_t(-1), __builtin_inf())};
  const SharedByPoints shared(job, everyone);
  const Layers& layers = shared.layers;
  const double cost = double(job.n) * (5e3 + kFirstRound * kReplicates * layers.draw_cost());
  const int states = team.workers(smaller(job.n, most_in_hand(job, layers)), cost);
  const PerWorker<Rounds> rounds(states, job, shared);
  size_t next = 0;
  int working = states;
  Runner{team, 0, states}.each(states, cost, [&](size_t state, int worker) {
    const Runner runner = states > 1 ? Runner{team, worker, 1} : everyone;
    Rounds& point = rounds[int(state)];
    const auto better_together = [&] {
      return states > 1 && __atomic_load_n(&next, __ATOMIC_RELAXED) >= job.n &&
             2 * __atomic_load_n(&working, __ATOMIC_RELAXED) <=
                 team.workers(size_t(-1), point.next_cost());
    };
    for (size_t n; (n = __atomic_fetch_add(&next, 1, __ATOMIC_RELAXED)) < job.n;) {
      if (team.stopped(worker)) return;
      for (point.start(n, runner); point.busy; point.advance(runner)) {
        if (better_together()) return;
      }
    }
    __atomic_fetch_sub(&working, 1, __ATOMIC_RELAXED);
  });
  for (int state = 0; state < states; ++state) {
    while (rounds[state].busy) rounds[state].advance(everyone);
  }
}

}  // namespace RG_TARGET
