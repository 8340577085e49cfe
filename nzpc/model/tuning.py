"""Every tuning constant of the default method and of the test signal. They are the same for all rigs.

Times are in ticks at a *stretch* of 1. Where noise makes the loop slower, they stretch with it. Sizes of an
output are in standard deviations of its offline data.
"""

# The model. Its *score* is the mean logarithm of the variance of its errors, plus its parameters' price.
LEAST_SAMPLES = 20
SAMPLES_PER_PARAMETER = 6
MOST_VALUES, PIECE = 24_000, 500  # ticks times channels; of more, the most varied pieces of so many ticks
ORDERS = (1, 2, 3, 4, 6, 8)  # higher ones stand in for long chains of lags
ROUGH_ORDER = 3  # the highest in a quick fit
LONGEST_DELAY = 60  # a longer dead time means that the period is far too short
KEPT_SAMPLES, KEPT_MOVES = 0.75, 0.1  # the shares that the search for a dead time must leave to fit on
FEW_DRIVES = 4  # with more, that search is coarser, or a start would take minutes
PROCESS_CORNERS, LOAD_CORNERS = (0.0, 0.15, 0.5, 2.0), (0.002, 0.02, 0.07, 0.25)  # rad per tick: see `Shape`
SCORED_STEPS = (1, 2, 4, 8, 16, 32)
PARAMETER_PRICE = 12.0  # in chi-squared: about twice the BIC's, since errors many steps ahead are correlated
TELLING_SAMPLES = 2000  # more make a parameter no cheaper, or every flaw of a real rig would earn one
CANCELLATION_PRICE = 0.7  # a slow pole and zero that nearly cancel must halve the variance: most are a curve
MOST_GROWTH = 2.0  # per tick: no loop holds a rig that runs away faster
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
CLEAR_SHARE = 0.3  # of all that the swing can do: enough, however noisy the sensor is
CLEAR_OF_NOISE = 20.0  # sigmas that a test move should reach
TRUSTED_SHARE = 0.1  # of the data's length: a slow tail beyond that is more the fit's than the rig's
STRONG_INPUT = 0.2  # of the strongest one's effect on an output: feedback cannot count on a weaker one
LONGEST_LOOK = 400  # bounds the time that a refit takes

# The observer
QUICKEST_BANDWIDTHS = (1.0, 0.3)  # rad per tick, for steps and for ramps; the small-gain test lowers them
SLOWEST_BANDWIDTH = 0.025
BANDWIDTH_RATIO = 2.2  # from one filter to the next
LOAD_AGE = 2.0  # over the bandwidth: how long a load has acted when it shows, which damps the filter
SLOPE_SHARE = 0.25  # of the bandwidth: a slope is followed so much more slowly than a step
FOLLOWING = 4  # ticks in which the observer's estimate nears that of the leading filters
COST_MEMORY = 12  # ticks over which the filters are compared
SWITCH_COST = 10.0  # in chi-squared: the evidence that a quicker filter needs, at most
OUTLIER = 5.0  # times a variance: the most that one squared error counts for in it
RIPPLE_PRICE = 6.0  # of the variance that noise causes in an output, against that of an error
TRAVEL_PRICE = 0.3  # the error that is as bad as moving an input by half its range at every tick
LOAD_MEMORY = 0.25  # gain of the errors' running mean: four ticks tell a load from a run of noise
LOAD_THRESHOLD = 2.8  # sigmas of that mean
PEAK_ALLOWANCE = 0.3  # by which a filter may do worse in the small-gain test than the best one
GAIN_TOLERANCE = 0.45  # the error of the gain that the alert loop must bear
DELAY_TOLERANCE = 0.3  # the same of the dead time, in ticks
DELAY_MISFIT = 3.0  # per unit of the fit's error, the share of the dead time that may be wrong as well

# Hunting, in the ticks that the loop needs to answer an error
SWING_TIMES = (1.5, 5)  # a quicker swing is hunting, and a slower one comes from the load
HARMLESS_SWINGS = 4  # a large step may ring for so many
DYING_SWING = 0.8  # of the one before
SURCHARGE, MOST_SURCHARGE = 10.0, 1e4  # the factor on the filters' prices for each further swing, and in all
SURCHARGE_MEMORY = 70  # until one is undone, since the rig may have changed back

# Wild readings
WILD = 2.5  # half-widths of the tube
LEAST_WILD = 0.1  # a smaller error does little harm, and is more often a load than a glitch
WILD_START = 50.0  # with no prediction yet, a first reading this far from the data waits for a second
LONGEST_DOUBT = 3  # ticks for which control goes on by prediction alone

# The tube
NOISE_MEMORY = 60  # ticks; the estimate is then good to a tenth, and soon forgets a transient
NOISE_WIDTH = 4.0  # the most sigmas at rest; normal noise passes it once in some thousand ticks, as estimated
HULL_MARGIN = 1.15  # the window's largest error is not the largest to come
MISS_MARGIN = 3.5  # times the excess over the window's largest error: the next miss is often larger still
RECENT_FADE = 0.91  # per tick: doubt is gone in about three responses
ENDING_SPEED = 2.0  # a load that acts near the sensor ends faster than the model's, which acts at the inputs
SETTLING = 0.25  # per tick, the share of a recent load that a deliberate move puts down to the model
LOAD_LIFE = 40  # ticks for which a load that has come may still end
MOST_RECENT = 1.5  # it grows no further over the look-ahead, or a miss far from any limit would stop the rig
LEAST_GAIN_ERROR = 0.1  # no gain is known better than this where the data has not been
MOST_GAIN_ERROR = 0.5  # with more, a limit would be approached in ever so many steps
CURVE_ERROR = 0.5  # per unit of log-slope: a rig's first response to a move need not follow a fitted curve

# Refitting
PRIOR_SAMPLES = 10  # the weight of the model in use, in samples of the test signal: one step can outweigh it
REFIT_EVIDENCE = (
    30.0  # in chi-squared, by which a refit must have predicted better; at least four samples' worth
)
REFIT_RANGE = 4.0  # a gain further than this factor from the data's is a fault, and not to be learned
REFIT_MEMORY = 0.3  # the weight left to the samples behind a refit in use, which its prior now stands for
LONGEST_APPROACH = 3  # in the loop's answers: how long the way to a new set-point goes on teaching
REAL_CHANGE = 0.2  # a smaller change of a set-point teaches nothing

# The plan
KNOT_RATIO, POINT_RATIO = 1.6, 1.25  # how fast the plan's knots, and the points held to the limits, thin out
MOVE_PRICE = 0.07  # a move costs this share of the squared error that it would undo within a response
OWN_MOVE_SHARE = 0.003  # what moves that cancel each other cost; small, for ill-conditioned rigs
SURPLUS_GAIN_ERROR = 0.4  # assumed of each gain where inputs outnumber set-points, so that none is played off
ALIKE = 0.05  # surplus inputs whose impulse responses differ by less are planned with as if they did not
OPPOSITION_PRICE = 0.5  # about the share of their overlap that a heater and a cooler give up in a tick
VIOLATION_PRICE = 1e4  # against tracking: the limits are as good as hard, and the problem is never infeasible
FAMILIAR = 0.5  # of an input's span in the data: so far beyond that, its gain is taken as known
VENTURE = 0.02  # half-ranges per tick, at which it may go further, so that the observer keeps up
CLEARANCE = 1.15  # half-widths from a limit to the aim; at 1, noise would switch the limit on and off

# The test signal
PROBE_WAIT = 7  # ticks at the start in which nothing moves, to tell the rig's own drift from noise
PROBE_PRIOR = 2.0  # before it is seen, an input's range may move an output by several times its room
PROBE_SIGMAS = 2.5  # of the prediction, to keep inside the limits
PROBE_GAIN_ERROR = 0.4  # for gains that change with the level
PROBE_ZONE = 0.04  # of an output's room, kept free at each limit
PROBE_REACH = 0.15  # of an input's range: the furthest step beyond the values that it has held
PROBE_GROWTH = 0.008  # of its range per tick, by which those values spread
PROBE_SURPRISE = 4.0  # times its recent lasting error: a model that was just wrong gets a wider berth
PROBE_RAMP = 0.06  # of an output's room per tick, at which an input's range may move it for good
PROBE_STRIDE = 0.3  # of an output's room: the most that one move should bring, going by the moves so far
PROBE_DOUBT = 0.7  # of the way from a limit to the start or the middle: the furthest that doubt alone pushes
PROBE_NEAR = 0.25  # of an output's room: a start this near to a limit is most likely meant to lead away
