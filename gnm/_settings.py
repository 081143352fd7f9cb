"""The thresholds of an automatic run, each with its reason.

Change one only with the calibration benchmark: `python -m benchmarks.calibration --set name=value`.
A constant that belongs to one move or one numerical method stands beside its code.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # Search
    # Points in the first batch of screening. Later batches grow, since a screened point costs
    # far less than a descent.
    screened: int = 32
    # Descents from each batch: enough for `agreement` to be reached in the first.
    descents: int = 4
    # Descents that must end on a plausible fit before the search stops. A mode with as wide a
    # basin would most likely have been met by then.
    agreement: int = 3
    # The same for a poor fit. The model or sigma is then the likelier fault.
    poor_agreement: int = 16
    # Modes that were met only once may hold this share of the mass. By Good and Turing's
    # argument, it estimates the share of those not met at all.
    unseen_share: float = 0.02
    # The search's calls for each parameter, while the best fit is plausible and while it is poor.
    search_calls: int = 400
    poor_search_calls: int = 2500
    # A batch grows to this multiple of the first, and a search has so many batches. With more than
    # `many_parameters` it has fewer, since screening then finds little and each descent is slow.
    largest_batch: int = 16
    most_batches: int = 60
    many_parameters: int = 20
    # Descents that end this close in log p have found one fit, or its copies.
    same_fit: float = 0.1
    # The first damping of a descent. With it, the restraint holds a step to a parameter's size.
    first_damping: float = 1e-3
    restraint: float = 16.0
    # A descent ends when it could close only this share of its gap to the best fit.
    hopeless_descent: float = 0.02
    # The most optima to keep, and to test for being copies and for a valley. A test is a descent.
    most_optima: int = 128
    most_copies: int = 32
    most_valleys: int = 12
    # The groups that the search believes in turn, and the small subsets that it draws for noise
    # with heavy tails. Of three, one is likely to hold no outlier.
    most_groups: int = 8
    random_subsets: int = 3
    # A fit is poor if its chi-square or its serial correlation is this unlikely. A false alarm
    # costs only a longer search.
    poor_level: float = 0.02
    # The same for a warning, which a right model should seldom get.
    warning_level: float = 0.001
    # A smaller serial correlation is not worth a note, however many data prove it. Structure is
    # gross at the larger one, if it also leaves this share of the data's variance unexplained.
    obvious_correlation: float = 0.3
    gross_correlation: float = 0.6
    unexplained: float = 0.005
    # Below this rank correlation of the spread with the signal, or this overdispersion, no error
    # bar changes by much. Nor does one from this many counts on, if they are fitted as Gaussian.
    obvious_growth: float = 0.15
    obvious_dispersion: float = 1.2
    many_counts: int = 100
    # Residuals with fewer degrees of freedom say nothing of the kind of noise.
    fewest_freedom: int = 8
    # A mode or tail with less than this share of the Laplace mass is dropped. Those masses can
    # be a hundred times too low.
    negligible_share: float = 1e-5
    # Optima whose predictions are this close, in noise sds over all the data, are copies.
    copy_distance: float = 0.1
    # A valley this deep in log p holds no mass, and a dip this shallow does not part two modes.
    empty_valley: float = 8.0
    shallow_valley: float = 1.0
    # Copies are separate if log p falls by this much between them. About 1% of the mass is then
    # on the bridge.
    thin_bridge: float = 3.0
    # If this share of the trials finds mass in a copy, the two overlap, and copies are sampled.
    overlap_share: float = 0.03
    # With so many bounds this many sds from the mode, most trials would be rejected, so the bounds
    # are transformed away. That bends ridges, so fewer bounds are better left as they are.
    near_bound: float = 1.0
    many_bounds: int = 5
    # A parameter whose sd is more than this share of its range does not count, in a small model.
    free_share: float = 0.15
    # Among very many parameters, only those whose prior is this many sds wide are scanned.
    weak_prior: float = 10.0
    # Each stride of a scan factorises a matrix, so beyond this many parameters only the loosest
    # few are scanned.
    most_scanned: int = 50
    # A scan goes so deep that a plateau below it would hold less than this share of the mass.
    slight_share: float = 1e-3
    # So many of the heaviest modes are scanned, in so many rounds, since a scan can find a new one.
    scanned_modes: int = 3
    scan_rounds: int = 3
    # A scan's strides triple, so these reach any float. Fewer follow once it has proved improper.
    most_strides: int = 60
    last_strides: int = 8
    # A fall of this many times the last one may be a fall off the ridge, so the stride shrinks.
    abrupt_fall: float = 15.0
    # A profile that has not fallen within this many sds is a plateau; short of that, a heavy tail.
    plateau: float = 30.0
    # A plateau that goes on for this many sds under a flat prior makes the posterior improper.
    endless: float = 1e4

    # Up to so many parameters, data sets without populations are sampled as one dense problem.
    # That takes about as many calls, and follows bent ridges and modes better.
    most_dense: int = 24

    # The default prior
    # Its top reaches so many times a parameter's size to each side, and at least so many sds. It
    # stops at the larger number of sds, since a position such as a wavelength has no size.
    top_sizes: float = 4.0
    top_sds: float = 10.0
    widest_top: float = 100.0
    # It reaches this multiple of the distance at which a profile has fallen.
    top_extents: float = 2.0
    # The scale of a tail, as a share of that reach. A longer one bends the ridges that enter it.
    tail_length: float = 0.15
    # The profile of a parameter is tested if its sd is more than this share of it. A side on which
    # it falls by less than `closed_fall` is open. A Gaussian falls by 4.5 at the first probe.
    loose_share: float = 0.2
    closed_fall: float = 3.5
    # Past the limit of an open parameter the top goes on for so many times the distance in which
    # the profile falls by one sd there.
    plateau_sds: float = 8.0
    # The pull on one that has run away, in log p for each factor of e.
    knee_slope: float = 2.0
    # A loose optimum far from a guess must be this much higher to count.
    decisive: float = 4.0
    # A mode with this share of the mass is on the top, and is named in the summary's first line.
    mixed_share: float = 0.01

    # fit_each
    # All the fits of a chunk screen so many points. Each descends from its guess and from the best
    # few, for so many iterations at most, and keeps so many optima within this log mass of its
    # best.
    each_screened: int = 1024
    each_starts: int = 4
    each_iterations: int = 40
    each_modes: int = 4
    each_slight: float = 9.0
    # A fit that fails the first round follows its ridge for so many strides to each side.
    each_strides: int = 6
    # The trials of each round, as a multiple of `ess`, and the terms that are then fitted to them.
    # The first passes where the posterior is nearly Gaussian. The last costs as much as `fit` does.
    each_rounds: tuple[tuple[int, int], ...] = ((2, 2), (3, 4), (6, 6), (12, 8), (24, 8), (48, 0))
    # A round draws so many times that at most, for a fit that comes near to passing.
    each_batches: int = 3
    # The share of the trials that go to wide terms, and find what the others miss.
    each_broad: float = 0.1
    # With this share of its weight past half the default prior's top, a fit may have an open end.
    each_open: float = 0.005
    # With no signal, a 95% interval spans more than this share of the bounds.
    each_filled: float = 0.8
    # The chance of each test that calls a right fit poor. A million fits need it to be small.
    each_poor: float = 1e-4
    # The ordinary engine gets so many calls for a fit. It gets `each_budget` for the whole grid,
    # and `each_extra` for each of its fits, which takes about as long as the fast path.
    each_calls: int = 40_000
    each_budget: int = 400_000
    each_extra: int = 40

    # Approximation
    # A wide Student-t with these degrees of freedom, scale and share bounds p / q beyond the
    # points of each component.
    tail_dof: float = 3.0
    tail_scale: float = 2.0
    tail_share: float = 0.05
    # The shares that the Gauss-Newton Gaussians and one broad Student-t always keep, so that a
    # region which the sample lacks can still be drawn.
    defensive_share: float = 0.05
    broad_share: float = 0.03
    # How far the fit leans to the tails. It costs about its square in ESS per call.
    tempering: float = 0.3
    # The order of Renyi's divergence, less one. At 0 the fit neglects corners that hold little
    # mass, and at 1 a few noisy weights decide it.
    renyi: float = 0.5
    # The fit takes this many points at most. More would take longer than the model calls saved.
    fitted_points: int = 4000
    # Beyond so many parameters, a map has more coefficients than warm-up can fit.
    most_to_bend: int = 24
    # A variance of log(p / q) below this leaves no more than a tenth of the ESS to gain.
    good_variance: float = 0.1
    # The best few components of a mode are mixed, since each fails in other places. One with less
    # than this share of the mode is not worth the time to evaluate it.
    mixed_components: int = 3
    least_component: float = 0.03

    # Warm-up
    # Trials in the first round, for each parameter: enough to fit a map of a near-Gaussian.
    first_round: int = 50
    # A noise parameter counts as so many more, since it scales all the others.
    noise_trials: int = 2
    # The trials that are kept of one approximation. Each save of a checkpoint writes them.
    kept_trials: int = 3000
    # Each round is larger by this factor, so all rounds together cost a few times the last.
    growth: float = 1.6
    # Another round is run if it should save this many times the calls of warm-up so far.
    patience: float = 1.2
    # It is expected to save this share of the calls at least, since the gains are uneven.
    least_progress: float = 0.3
    # No single round improves the mixture move by much more than this factor.
    leap: float = 3.0
    # A trial with this share of all the weight is a place to optimise from.
    outlier_share: float = 0.01
    # Below this ESS per trial, a round also explores with local moves and adds local Gaussians.
    # Above it no local move could compete, and the trials alone find the tails.
    poor_ess: float = 0.33
    # In the first round each of up to two noise parameters lowers that limit by this factor. They
    # are skewed, which costs a Gaussian that much ESS, and which the first map corrects.
    skewed_noise: float = 0.6
    # A round also explores if the search knows a high point beyond the sample's 95% interval
    # by this share of it. A Gaussian has none: it is four sds out.
    unreached: float = 0.5
    # Chains that explore: enough to keep a vectorised model or a pool busy.
    explorers: int = 32
    # The share of them that start at the search's Gaussians, which no trial may yet have hit.
    scan_starts: float = 0.33
    # They sample p ** (1 - this / sqrt(n)), which reaches about one sd of log p further down.
    exploring: float = 1.0
    # They run until they have this ESS, which would show a hole of a few percent, or have used
    # this multiple of the round's trials.
    explored_ess: float = 50.0
    exploring_calls: float = 3.0
    # If this share of the sample had weights this many times the median, it is still growing, and
    # another round follows, unless warm-up has cost this multiple of what sampling will.
    missed_share: float = 0.02
    missed_ratio: float = 30.0
    growing_calls: float = 1.5
    # The names of local moves to leave out, for measuring their worth.
    without: tuple[str, ...] = ()
    # The calls for a round's local Gaussians, as a multiple of its trials, and the most of a
    # round and in all. More would take longer to evaluate than a cheap model does.
    local_calls: float = 0.7
    round_local: int = 66
    most_local: int = 3000
    # Each ends where the residuals leave their tangent by this many noise sds. Its tails are
    # heavy, to reach the next. Its mean is this share of a Gauss-Newton step from its point, which
    # it must still cover.
    straight: float = 0.5
    local_dof: float = 5.0
    local_shift: float = 0.7

    # Sloppy posteriors
    # Below this ESS per call after so many rounds, no one approximation will learn the posterior.
    # Local Gaussians can then cover it, up to so many parameters. With very few, the ordinary
    # rounds add enough of them.
    sloppy_ess: float = 0.1
    sloppy_rounds: int = 3
    fewest_sloppy: int = 5
    most_sloppy: int = 30
    # A local move with this ESS per step, and per call, needs no such help.
    good_local_ess: tuple[float, float] = (0.05, 0.004)
    # The scouts for each parameter, and in all. Annealing them may take this share of the calls.
    scouts: int = 14
    most_scouts: int = 200
    annealing_share: float = 0.2
    # They pass so many powers, and take so many steps for each parameter at each and in each round.
    annealing_stages: int = 7
    scout_steps: float = 1.5
    # The trials of a round for each Gaussian, and the weight of the scouts in the fit.
    sloppy_trials: int = 5
    scout_weight: float = 0.3
    # A round adds this share to the Gaussians, at its trials.
    local_growth: float = 0.15
    # Rounds go on until they have cost this multiple of what their trials foresee for sampling,
    # which is too little, or until this share of the calls is spent.
    sloppy_patience: float = 2.0
    sloppy_calls: float = 0.4
    # Each move's least share. Only the local one leads out of the gaps between the Gaussians.
    sloppy_share: float = 0.3

    # Sampling and the verdict
    # The least share of the cost for a local move, which checks the mixture move, and the reverse.
    least_share: float = 0.06
    least_mixture_share: float = 0.03
    # The mixture move's least share where there are several modes, since it makes the crossings.
    crossing_share: float = 0.3
    # No single trial or stay may hold more of the posterior than this over sqrt(ess): half the
    # standard error of a median.
    heaviest: float = 0.25
    # The diagnostics of shorter chains mean little.
    shortest_chain: int = 64
    # The limit of Vehtari et al. (2021).
    rhat: float = 1.01
    # Chains must cross this often to each mode of this share, for its weight to be known.
    crossings: int = 20
    mode_share: float = 0.03
    # The factor by which a mode's Laplace mass may well be too high.
    laplace_error: float = 5.0
    # A run that has found nothing to sample, under an improper prior, ends at so many calls
    # unless the user has set `max_calls`.
    hopeless_calls: int = 30_000
    # The same for a parameter that only the default prior holds.
    open_calls: int = 250_000
    # The share of the calls that a search must leave, for draws around its best point.
    rough_share: float = 0.1
    # Means that fit this much worse in log p than a usual draw are a poor fit.
    poor_mean: float = 8.0
    # Trials that show how much of the posterior the model's exceptions cut off, and the share that
    # earns a warning: less moves no error bar by much.
    border_trials: int = 300
    cut_off: float = 0.01
    # Rounding errors of this many noise sds earn a warning.
    rounding: float = 1e-3
    # A bend over `sigma_x` may shift the data by so many noise sds, in all and at any one point.
    # The first bounds the shift of a parameter in its own sds.
    whole_bend: float = 1.0
    single_bend: float = 0.5

    # Many data sets

    # Iterations of a descent of all the parameters, and of one that moves each set by itself.
    joint_iterations: int = 60
    set_iterations: int = 20
    # Points that a batch screens for each set, a third for each of its three descents. Batches go
    # on while they find anything new, and to the smaller number at least while the fit is poor.
    set_screened: int = 18
    set_batches: int = 40
    poor_set_batches: int = 8
    # A start this many sizes from a set's fit is likely to lie in another basin.
    far: float = 0.15
    # Fits of one set whose shared parameters are tried on all. Each takes a whole descent.
    shared_starts: int = 4
    # So many sets at most are joined for that, where one has too few points.
    joined_sets: int = 8
    # Beyond so many groups with parameters of their own, those are sampled as data sets. Each then
    # moves by itself, where one approximation would have to learn them all together.
    most_dense_groups: int = 7
    # The share of the fresh proposals of the shared parameters that are a long step in one of them.
    long_steps: float = 0.125
    # Optima this many sds apart are two, and a bound so near is met by the chains.
    apart: float = 4.0
    # An sd of this many sizes means that the data leave a parameter free.
    unbounded: float = 100.0
    # The further modes of a set that its proposal can hold, and the least share of each. Every
    # set pays for evaluating them.
    most_set_modes: int = 32
    set_mode_share: float = 0.05
    # Sweeps in the first round, and the rounds that always run, since the first starts far off.
    first_sweeps: int = 10
    fewest_rounds: int = 3
    # The draws that a round fits its proposals to. More would take longer than the calls saved.
    fitted_sweeps: int = 1500
    # A round averages the quadratics at so many chains, of those within so many sds of the last.
    linearised_chains: int = 8
    set_mode_radius: float = 3.0
    # Near the best acceptance of a random walk in a few dimensions.
    short_acceptance: float = 0.3
    # Below this ESS for each sweep, a set is worth the calls of the collapsed move.
    slow_set: float = 0.04
    # The slower half of a sweep repeats up to so many times.
    most_repeats: int = 4
    # Slow sweeps are stored so far apart that each is worth about this ESS, which bounds memory.
    stored_sweep: float = 0.15
    # A bend that moves an effect by this many squared sds is worth the calls to follow it.
    # Three sds out it is forty times as large, and chains would stick there.
    bent_effects: float = 0.02
    # The share of a mixed model's shared steps that first take so many under Laplace's
    # approximation. The others reach what that misses.
    surrogate_share: float = 0.65
    surrogate_steps: int = 5
    # The trials with which a bent model's proposal is fitted to its marginal, twice in each round,
    # and the share that the fit to the draws keeps.
    marginal_trials: int = 400
    drawn_share: float = 0.15
    # One in so many sweeps spends a call on testing a pattern of sparsity that may be wrong.
    pattern_checks: int = 4

    # Emulation

    # True calls for each parameter that screening may take, if the fit near the start is poor.
    frugal_screening: int = 100
    # A batch of true calls is this share of those so far, at least, so the rounds stay few.
    batch_growth: float = 0.12
    # The emulator is fitted to so many calls at most, since its cost is their cube.
    most_true_calls: int = 2000
    # Principal components that hold less than this many noise sds at every call are dropped.
    dropped_components: float = 1e-3
    # A run that only places the next calls needs no more ESS, or calls of the emulator, than these.
    rough_ess: int = 300
    rough_calls: int = 15_000
    # The last run may call the emulator so often for each effective draw.
    emulated_calls: int = 100
    # Candidates for calls in the tails are drawn from p to this power.
    tail_power: float = 0.35
    # A point this far below the posterior's usual log p holds no mass.
    deepest: float = 12.0
    # An emulator's rms error in log p, at calls that are mostly its hardest. At draws it is less,
    # and that bounds the error of a mean, in sds.
    emulator_error: float = 0.1
    # The share of the draws that may lie nearer to where the model fails than its calls resolve.
    doubtful_draws: float = 0.03


SETTINGS = Settings()
