// The rounds of one point, which doubles its draws until the rule for stopping is met. See
// loop.py and stopping.py of _sampler.
#pragma once

#include "importance.h"
#include "integrand.h"
#include "quantiles.h"

namespace RG_TARGET {

// As in _sampler/status.py. From kSearching on, a point draws more.
enum Status { kNotFinite = 0, kConverged = 1, kOverflowed = 2, kSearching = 5, kSlow = 6 };

// After this many draws of each replicate, a slow point may start again with a proposal.
constexpr size_t kBeforeProposal = 256;

class Rounds {
 public:
  Rounds(const rg::EstimateJob& job, const SharedByPoints& shared)
      : job_(job),
        stopping_(job.stopping),
        integrand_(job, shared),
        totals_(job.q),
        quantiles_(job.low ? job.q : 0, job.stopping),
        found_(1, job.q, kUnset) {
    while (sample_draws_ > 64 && sample_draws_ * kReplicates * job.q > 1 << 17) sample_draws_ /= 2;
    for (size_t n = 0; n < job.depth; ++n) steps_ |= job.functions[n].kind == rg::kHeaviside;
  }

  // Takes up a point, which may be done at once.
  void start(size_t point, const Runner& runner) {
    point_ = point;
    spent_ = 0;
    busy = false;
    varied_.reshape(1, job_.q, kZeros);
    if (!integrand_.centre_on(point, runner)) return write_nothing();
    if (finish_by_polynomial(runner)) return;
    integrand_.use_flat_network(runner);
    integrand_.try_float(sample_, runner);
    integrand_.probe_axes(runner);
    restart(kFirstRound);
    busy = true;
  }

  // Draws one more sample. At the end of a round, the point may be done.
  RG_ONE_COPY void advance(const Runner& runner) {
    if (!draw(runner) || drawn() < goal_) return;
    const Status status = assess(runner);
    // An end inside a point mass must keep all its digits, so we leave float.
    if (tied_ && integrand_.in_float) {
      integrand_.use_double();
      return restart(kFirstRound);
    }
    if (status < kSearching || drawn() == most()) return write(status, runner);
    // A point that starts again draws at least as much as before, so it is likely to meet the same
    // rare events.
    if (status == kSlow && adopt_proposal()) return restart(drawn());
    goal_ = smaller(2 * goal_, most());
  }

  double next_cost() const { return integrand_.cost(next_draws()); }

  bool busy = false;

 private:
  size_t drawn() const { return totals_.draws / kReplicates; }
  size_t most() const { return stopping_.max_draws / kReplicates - spent_; }
  size_t next_draws() const { return smaller(sample_draws_, goal_ - drawn()); }

  void restart(size_t goal) {
    totals_.clear(job_.cov + point_ * job_.q * job_.q, integrand_.in_float);
    quantiles_.clear();
    goal_ = smaller(goal, most());
  }

  // Returns false once the call has been interrupted.
  bool draw(const Runner& runner) {
    integrand_.fill(sample_, drawn(), next_draws(), runner);
    if (runner.team.stopped(runner.worker)) return busy = false;
    totals_.add(sample_, runner, [&](size_t i) {
      if (!job_.low) return;
      quantiles_.add(i, sample_.y[i], sample_.linear[i], integrand_.line_sd(i),
                     sample_.root_weights(), sample_.count);
    });
    return true;
  }

  // Tries to finish a point with the polynomial control and very few draws. Errors from so few are
  // themselves uncertain, so they must be well within the tolerance. If they are not, the flat
  // network takes over as the control.
  bool finish_by_polynomial(const Runner& runner) {
    constexpr size_t kFewest = 2;
    constexpr size_t kMost = kFirstRound / 2;
    constexpr double kMargin = 3;
    const bool wanted =
        !job_.low && stopping_.min_draws <= kFewest * kReplicates && most() >= kMost;
    if (!wanted || !integrand_.use_polynomial(runner)) return false;
    for (restart(kFewest); goal_ <= kMost && draw(runner); goal_ *= 2) {
      shortfall_ = 0;
      for (size_t i = 0; i < job_.q; ++i) {
        set_moments(i, false);
        if (found_[0][i].equal || !in_range(i)) return false;
        shortfall_ = at_least(errors_over_allowed(i), shortfall_);
      }
      if (kMargin * shortfall_ <= 1) return write(kConverged, runner), true;
      if (kMargin * shortfall_ > double(kMost / goal_)) break;
    }
    return false;
  }

  // Sets the moments of output i. If they are `guarded`, their errors get the floors for steps and
  // for rare events.
  void set_moments(size_t i, bool guarded) {
    Moments& found = found_[0][i] =
        totals_.moments(i, integrand_.control_variances()[i], integrand_.rounding(i));
    if (guarded) apply_floors(i, found);
    const double gap = integrand_.float_gap(i);
    job_.mean_error[point_ * job_.q + i] = __builtin_hypot(found.mean.error, gap);
    job_.std_error[point_ * job_.q + i] = __builtin_hypot(found.std_error(), gap);
  }

  void apply_floors(size_t i, Moments& found) const {
    const double draws = double(totals_.draws);
    const Floors unseen = integrand_.probes.floors(i, found, totals_.shift(i) + found.mean.value);
    found.mean.error = at_least(found.mean.error, unseen.mean);
    found.variance.error = at_least(found.variance.error, unseen.variance);
    // Finding the jumps needs a sort. So we use a quick bound on them, unless that comes near the
    // tolerance.
    Floors jumps = residual_ranges(sample_, i, found);
    const double near = 0.5 * stopping_.tolerance * root(found.variance.value);
    if (jumps.mean > draws * at_least(found.mean.error, near) ||
        jumps.variance >
            draws * at_least(found.variance.error, 2 * near * root(found.variance.value))) {
      jumps = largest_jumps(sample_, i, found);
    }
    found.mean.error = at_least(found.mean.error, jumps.mean / draws);
    found.variance.error = at_least(found.variance.error, jumps.variance / draws);
  }

  bool in_range(size_t i) const { return found_[0][i].variance.value <= job_.largest; }

  double errors_over_allowed(size_t i) const {
    const size_t place = point_ * job_.q + i;
    const double error = at_least(job_.std_error[place], job_.mean_error[place]);
    const double ratio = error / (stopping_.tolerance * root(found_[0][i].variance.value));
    return ratio == ratio ? ratio : __builtin_inf();
  }

  Status assess(const Runner& runner) {
    const double draws = double(totals_.draws);
    const bool last = drawn() == most();
    const bool searched = draws >= 16 / stopping_.tolerance;
    bool searching = !last && totals_.draws < stopping_.min_draws;
    bool slow = false;
    bool overflowed = false;
    intervals_.reshape(job_.low ? 1 : 0, job_.q);
    integrand_.probes.set_unseen(integrand_.distribution, draws);
    runner.each(job_.q, (job_.low ? 5e4 : 500) * job_.q, [&](size_t i, int) {
      set_moments(i, true);
      if (job_.low) intervals_[0][i] = quantiles_.interval(i, totals_.weight_sums, draws);
    });
    shortfall_ = 0;
    tied_ = false;
    const bool flips = steps_ && !searched && !last && integrand_.bounds().flips;
    for (size_t i = 0; i < job_.q; ++i) {
      const bool equal = found_[0][i].equal;
      const bool constant = equal && !varied_[0][i] &&
                            ((searched && integrand_.probes.flat(i, integrand_.rounding(i))) ||
                             integrand_.bounds().radius(i) <= integrand_.rounding(i));
      const bool searches = !stopping_.interval_only && ((equal && !constant) || flips);
      varied_[0][i] |= !equal;
      searching |= searches;
      overflowed |= !in_range(i);
      if (!stopping_.interval_only && !equal) {
        shortfall_ = at_least(errors_over_allowed(i), shortfall_);
      }
      if (job_.low) slow |= !interval_is_good(i, constant) && !constant && !searches;
    }
    if (overflowed) return kOverflowed;
    return slow || shortfall_ > 1 ? kSlow : searching ? kSearching : kConverged;
  }

  // Writes an output's interval, and returns whether its error is small enough.
  bool interval_is_good(size_t i, bool constant) {
    constexpr double kTolerances = 10;
    const rg::Interval& interval = intervals_[0][i];
    const size_t place = point_ * job_.q + i;
    const double error = __builtin_hypot(interval.error, integrand_.float_gap(i));
    const double least_std = root(found_[0][i].variance.value) - 3 * job_.std_error[place];
    job_.low[place] = integrand_.forward(i) + interval.low;
    job_.high[place] = integrand_.forward(i) + interval.high;
    job_.interval_error[place] = constant ? at_most(error, integrand_.rounding(i)) : error;
    tied_ |= interval.tied;
    return error <= kTolerances * stopping_.tolerance * at_least(least_std, 0.0);
  }

  // Switches to a proposal if that promises to make up for the draws that a new start loses. An
  // interval needs both tails of every output, so it never takes a proposal.
  bool adopt_proposal() {
    Distribution& distribution = integrand_.distribution;
    if (job_.low || !distribution.is_widened || distribution.has_proposal ||
        drawn() < kBeforeProposal || drawn() > most() / 4) {
      return false;
    }
    const double needed = at_most(shortfall_ * shortfall_, double(most()) / double(drawn()));
    const double gain =
        proposal_fit_.set(sample_, distribution, found_[0], integrand_.control_variances(), job_.q);
    if (!(gain * (needed - 1) > needed)) return false;
    distribution.proposal = proposal_fit_.proposal;
    distribution.has_proposal = true;
    spent_ = drawn();
    return true;
  }

  void write(Status status, const Runner& runner) {
    for (size_t i = 0; i < job_.q; ++i) {
      job_.mean[point_ * job_.q + i] =
          integrand_.forward(i) + (totals_.shift(i) + found_[0][i].mean.value);
    }
    totals_.finish(found_[0], integrand_.control, integrand_.moments, runner);
    job_.draws[point_] = double(spent_ * kReplicates + totals_.draws);
    job_.status[point_] = status;
    busy = false;
  }

  void write_nothing() const {
    const auto fill = [&](double* results, size_t size) {
      for (size_t j = 0; results && j < size; ++j) results[point_ * size + j] = __builtin_nan("");
    };
    double* const rows[] = {job_.mean, job_.mean_error, job_.std_error,
                            job_.low,  job_.high,       job_.interval_error};
    for (double* results : rows) fill(results, job_.q);
    fill(job_.cov, job_.q * job_.q);
    job_.draws[point_] = 0;
    job_.status[point_] = kNotFinite;
  }

  const rg::EstimateJob& job_;
  const rg::Stopping& stopping_;
  size_t sample_draws_ = 2048;  // the most draws of each replicate in one sample
  bool steps_ = false;          // whether the network has any step units

  size_t point_ = 0;
  size_t goal_ = 0;   // draws of each replicate at the end of this round
  size_t spent_ = 0;  // draws that were discarded when a proposal was chosen
  Integrand integrand_;
  Sample sample_;
  Totals totals_;
  rg::Quantiles quantiles_;
  ProposalFit proposal_fit_;

  // What the last round showed.
  const Matrix<Moments> found_;
  Matrix<rg::Interval> intervals_;
  Matrix<bool> varied_;   // whether any two draws of an output have ever differed
  double shortfall_ = 0;  // the largest error of a moment, over what is allowed
  bool tied_ = false;
};

}  // namespace RG_TARGET
