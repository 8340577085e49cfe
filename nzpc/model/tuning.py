"""The tuning constants of the default method. They are the same for all rigs.

Only the tolerances and starting points of solvers and searches stand beside their code.

Times are in ticks at a *stretch* of 1. Where an output's loop is slower, they stretch with it. Sizes of an
output are in standard deviations of its offline data.
"""

# The model. Its *score* is the mean logarithm of the variance of its errors, plus its parameters' price.
LEAST_SAMPLES = 20
SAMPLES_PER_PARAMETER = 6
RARE = 0.02  # so small a share of the data says nothing of a flow's range, or of an observer's divergence
LEAST_SCALE = 5.0  # sigmas of noise: a channel that only shows noise is not blown up to look like signal
LEAST_AUTHORITY, AMPLE_AUTHORITY = 4.0, 20.0  # sigmas: below the first, a full swing is lost within the tube
UNMOVED, ARRIVING = 3, 0.9  # a rig comes by itself if so many still ticks leave at most this share of its way
ARRIVAL_SAMPLES, ARRIVAL_SHARE = 100, 0.25  # the least data of which such a start is cut, and the most of it
MOST_VALUES, PIECE = 24_000, 500  # ticks times channels; of more, the most varied pieces of so many ticks
FEWEST_PIECES = 3  # that are kept, however many channels there are
ORDERS = (1, 2, 3, 4, 6, 8)  # higher ones stand in for long chains of lags
ROUGH_ORDER = 3  # the highest in a quick fit
LONGEST_DELAY = 60  # a longer dead time means that the period is far too short
KEPT_SAMPLES, KEPT_MOVES = 0.75, 0.1  # the shares that the search for a dead time must leave to fit on
FIRST_DELAYS = 2 / 3  # of a run that began at rest: the longest dead time that a quick fit looks for
FEW_DRIVES = 4  # with more, that search is coarser, or a start would take minutes
PROCESS_CORNERS, LOAD_CORNERS = (0.0, 0.15, 0.5, 2.0), (0.002, 0.02, 0.07, 0.25)  # rad per tick: see `Shape`
SCORED_STEPS = (1, 2, 4, 8, 16, 32)
PARAMETER_PRICE = 12.0  # in chi-squared: about twice the BIC's, since errors many steps ahead are correlated
TELLING_SAMPLES = 2000  # more make a parameter no cheaper, or every flaw of a real rig would earn one
CANCELLATION_PRICE = 0.7  # a slow pole and zero that nearly cancel must halve the variance: most are a curve
SLOW_ROOT = 1 / 16  # the furthest from 1 that such a pole or zero lies
MOST_GROWTH = 2.0  # per tick: no loop holds a rig that runs away faster
RINGING_UP = (0.0, 0.1), (0.003, 0.01)  # (growth, angle) per tick: a pair of poles beyond either is refused
LONG_RINGING = 0.98, 0.2, 1.5  # a pair's least size and furthest from 1; and the factor on that for its zero
SLOWEST_POLE = 0.9995  # a model with a slower one is taken not to settle
SLOWEST_SLEW = 0.004  # half-ranges per tick
CURVE_KNOTS = 5  # enough for an S-shaped curve, and few enough for 600 samples
CURVE_SLOPE = 2.0  # the largest log-slope: a gain may vary some fiftyfold along a curve
CURVE_WORTH = 0.1  # the share of the error's variance that a curve must remove, beyond its parameters' price
CURVE_PRIOR = (3.0, 30.0)  # in chi-squared, on the squares of the log-slopes and of their second differences
STRAIGHT = (0.05, 0.15)  # a log-slope that varies by less makes no curve: in clean data, and in noisy
STRETCHES, LEAST_STRETCH = 8, 40  # into which the data is cut to see how the rig varies; and their ticks
FLOW_VARIES = 1.2  # a disturbance is tried as a flow if it is positive, and varies by this factor
PACING_WORTH = 0.5  # of the score: more than the 0.4 that interpolating between noisy readings gains
FLOW_REACH = 2.0  # its law is followed to this factor above the data, and to its square below
SLOWEST_PACE = 0.05  # however low the flow, the model takes in one reading in twenty

# The time scale
RESPONSE_TICKS = 10  # the loop's response after the dead time; a quicker one needs a model exact to the tick
RESPONSE_SIGMAS = (100, 400)  # the least and the most that a full swing moves an output in a longer one
RESPONSE_SHARE = 0.3  # of all that the swing can do, or of an unstable rig's time constant: the most in one
STEEP = 0.9  # of the steepest rise: as good as there
HOLDS, SETTLING_TIMES, RESPONSES, RISES = 3, 3, 4, 5  # the least of each in a response, or in the look-ahead
TRUSTED_SHARE = 0.1  # of the data's length: a slow tail beyond that is more the fit's than the rig's
STRONG_INPUT = 0.2  # of the strongest one's effect on an output: feedback cannot count on a weaker one
LONGEST_RESPONSE, LONGEST_LOOK = 66, 400  # bound the time that a refit takes
UNSTABLE, INTEGRATING = 1.001, 0.995  # the largest pole's size from which a model counts as such

# A sensor that is slower than the ticks
JUMPS, JUMP_SIZE = 6, 1.5  # that it takes to believe in one; and their least size, in its smallest changes
USUAL_WAIT = 0.25  # the quantile of the waits between jumps that is its interval, since some repeat a value
LONGEST_REFRESH = 20  # ticks between the readings that estimate its noise, which leaves three in memory
EARLY_WAIT, EARLY_SHARE = 0.9, 0.05  # of that interval; and the most waits that may be shorter

# The observer
QUICKEST_BANDWIDTHS = (1.0, 0.3)  # rad per tick, for steps and for ramps; the small-gain test lowers them
SLOWEST_BANDWIDTH, BANDWIDTH_RATIO = 0.025, 2.2  # and from one filter to the next
LOAD_AGE = 2.0  # over the bandwidth: how long a load has acted when it shows, which damps the filter
SLOPE_SHARE = 0.25  # of the bandwidth: a slope is followed so much more slowly than a step
FOLLOWING = 4  # ticks in which the observer's estimate nears that of the leading filters
BLEND_ERROR = 1.5  # times one filter's errors: a sound blend of them stays near 1, or far below
COST_MEMORY = 12  # ticks over which the filters are compared
SWITCH_COST = 10.0  # in chi-squared: the evidence that a quicker filter needs, at most
RIPPLE_PRICE = 6.0  # of the variance that noise causes in an output, against that of an error
TRAVEL_PRICE = 0.3  # the error that is as bad as moving an input by half its range at every tick
GAIN_TOLERANCE, DELAY_TOLERANCE = 0.45, 0.3  # the errors that the loop must bear: a share, and ticks
CURVE_TOLERANCE = 0.15  # the share by which each unit of a curve's log-slope raises the first
DELAY_MISFIT = 3.0  # per unit of the fit's error, the share of the dead time that may be wrong as well
PEAK_ALLOWANCE = 0.3  # by which a filter may do worse in the small-gain test than the best one

# Hunting, in the ticks that the loop needs to answer an error
SWING_TIMES = (1.5, 5)  # a quicker swing is hunting, and a slower one comes from the load
LEAST_SWING = 5.0  # sigmas of the errors' running mean, had they no colour
HARMLESS_SWINGS, DYING_SWING = 4, 0.8  # a large step may ring for so many, or by this share of the one before
NEW_UPSET = 2.5  # times the swing before: a loop that hunts grows more slowly, or soon saturates
SURCHARGE, MOST_SURCHARGE = 10.0, 1e4  # the factor on the filters' prices for each further swing, and in all
SURCHARGE_MEMORY = 70  # until one is undone, since the rig may have changed back

# The errors, one step ahead
NOISE_MEMORY = 60  # ticks; a variance is then good to a tenth, and soon forgets a transient
OUTLIER = 5.0  # times a variance: the most that one squared error counts for in it
LEAST_NOISE = (0.3, 0.15, 5e-5)  # of a sensor's resolution, of the data's noise, and in a tube
BIAS_MEMORY, BIAS_SIGMAS = 4, 2.5  # ticks of the errors' running mean, and what of it is no chance
WILD = 2.5  # half-widths of the tube
WILDEST = 2.0  # times the largest error in the data: a smaller one is never wild
LEAST_WILD = 0.1  # a smaller error does little harm, and is more often a load than a glitch
LEAST_DEAD = 0.5  # a smaller jump is no dead probe, even if it repeats exactly
WILD_START = 50.0  # with no prediction yet, a first reading this far from the data waits for a second
NO_READING = 1e6  # a value further from the data counts as missing
AGREEING = (0.5, 5)  # the ratio of a wild error to the one before, if a real change made both
MOST_IGNORED = 3  # readings in a row, for which control goes on by prediction alone

# The tube
NOISE_WIDTH = 4.0  # the most sigmas at rest; normal noise passes it once in some thousand ticks, as estimated
COLOUR = 3.0  # the most by which noise's variance exceeds that of its changes from tick to tick, halved
HULL_MARGIN = 1.15  # the window's largest error is not the largest to come
MISS_MARGIN = 3.5  # times the excess over the window's largest error: the next miss is often larger still
MOTION_COVERAGE, MOTION_ERROR = 0.995, 1.0  # of the data's errors, and of γ: what recent motion must cover
RECENT_FADE = 0.91  # per tick: a recent error is gone in about three responses
RECENT_GROWTH = 6.0  # the most: an error that has grown so far is plain to the observer, and is answered
MOST_RECENT = 1.5  # it grows no further over the look-ahead, or a miss far from any limit would stop the rig
FLATTERY = (65, 5)  # samples, and more per step ahead: a fit on so few makes half the errors of a new run
START_PARTS = 12, 3  # the observer settles in a twelfth of an episode, or with its lags in at most a third
FURTHEST_BEYOND = 3  # the most by which a prediction beyond the data raises γ in `validate`
LEAST_GAIN_ERROR, MOST_GAIN_ERROR = 0.1, 0.5  # of γ; with more, a limit is approached in ever so many steps
CURVE_ERROR = 0.5  # per unit of log-slope: a rig's first response to a move need not follow a fitted curve
LOAD_LIFE = 40  # ticks for which a load that has come may still end
ENDING_SPEED = 2.2  # a load that acts near the sensor ends faster than the model's, which acts at the inputs
SETTLING = 0.25  # per tick, the share of a recent load that a deliberate move puts down to the model

# Refitting
PRIOR_SAMPLES = 10  # the weight of the model in use, in samples of the test signal: one step can outweigh it
REFIT_EVIDENCE, REFIT_SAMPLES = 30.0, 4  # in chi-squared, by which a refit must predict better, on so many
REFIT_RANGE = 4.0  # a gain further than this factor from the data's is a fault, and not to be learned
REFIT_GROWTH = 0.002  # per tick, by which a refit may be less stable than the offline model
REFIT_MEMORY = 0.3  # the weight left to the samples behind a refit in use, which its prior now stands for
REFIT_SETTLING, REFIT_TRIAL = 5, 60  # ticks for each lag, until a sample counts; and of a refit's simulation
SURPRISE = 3.0  # sigmas: an error of this size halves a sample's weight
REVIEW_TICKS = 250  # between two reviews of the data's quality, which changes slowly
REPORTED_CHANGE = 1.3  # of a gain
LONGEST_APPROACH = 3  # in the loop's answers: how long the way to a new set-point goes on teaching
SAME_INPUT = 0.02  # in half-ranges: a device that rounds by less has still applied the planned input
REAL_CHANGE = 0.2  # a smaller change of a set-point teaches nothing

# The plan
KNOT_RATIO, POINT_RATIO = 1.6, 1.25  # how fast the plan's knots, and the points held to the limits, thin out
ROUNDED_UP = 0.8  # added before such a tick is rounded down, so that the first few thin out too
MOVE_PRICE = 0.07  # a move costs this share of the squared error that it would undo within a response
OWN_MOVE_SHARE = 0.003  # what moves that cancel each other cost; small, for ill-conditioned rigs
LEAST_EFFECTS = 0.01, 0.1, 1e-3  # that count in R: on an output with no set-point, of all inputs, at the end
PLAN_GAIN_ERROR = 0.4  # assumed of a gain in a slope's limit, and where surplus inputs could be played off
CRUISE, CEILING = 0.95, 0.97  # of `max_rate`: the slope that is aimed at, and the most that is planned
RIPPLE_MEMORY = 5  # responses, after which the plan sees what a relay has not paid back
ALIKE = 0.05  # surplus inputs whose impulse responses differ by less are planned with as if they did not
OPPOSITION_PRICE = 0.5  # about the share of their overlap that a heater and a cooler give up in a tick
VIOLATION_PRICE = 1e4  # against tracking: the limits are as good as hard, and the problem is never infeasible
FAMILIAR = 0.5  # of an input's span in the data: so far beyond that, its gain is taken as known
UNTRIED_RATE = 0.02  # half-ranges per tick, at which it may go further, so that the observer keeps up
CLEARANCE = 1.15  # half-widths from a limit to the aim; at 1, noise would switch the limit on and off
