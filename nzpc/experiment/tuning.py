"""Every tuning number of the experiment. They are the same for all rigs.

A sensor's *span* is how far it goes in use, and its *room* is the way to a limit.
"""

# Watching
QUIET_TICKS = 8  # before the first pulse: enough to see the noise
GRACE = 120.0  # seconds for a reading beyond a limit to start back by itself; a large oven needs about that
CLEAR = 8.0  # standard deviations of the noise: a smaller move is none
LEAST_SPAN = 50.0  # the same: a job cannot ask for less
STILL = 0.01  # of the span: a reading that moves less in those ticks is at rest
CREEP = 1e-3  # of the span: a reading that comes back by less stands still
WHOLE_STEPS = 20, 0.1  # a sensor is coarse if its changes of under 20 steps are whole ones, to within a tenth
GLITCH, USUAL_CHANGE = 10.0, 0.9  # a lone reading is dropped if it is so many times this quantile away
NEAR = 0.3  # of a period: a reading that is further from a tick's time does not stand for it
LONG_TICKS = 0.95  # the quantile of a run's ticks that stands for its longest, without the late ones
BRIDGED = 3, 10  # so many missed ticks, within so many to either side, leave a stretch whole

# The pulses. Sizes are shares of an actuator's range.
TICKS_SO_FAR = 128  # the most that the time so far holds, since the period grows with it
PULSES_SO_FAR = 4  # a pulse lasts the time so far over this, so a rig is found within a few of its own lags
PULSE_LENGTHS = 0.3, 1.3  # times that, at random
SMALLEST_PULSE = 0.5  # of the size that suits an actuator that is found: each is drawn from there up
PULSE_SIGMAS = 24.0  # by which one must move a rig that can just reach its set-point
FIRST_PULSE, USUAL_PULSE = 0.02, 0.1  # they double with the time up to the second, which few rigs mind
PULSE_GROWTH = 0.01  # from then on, since silence may be a dead time that still holds earlier pulses
KICK = 3.0  # every other pulse is so much larger and briefer, which gets past a dead zone
OVERDUE = 1800.0  # seconds of silence, after which those grow to the whole range
BAND = 0.2  # of the span: the simple feedback keeps a reading so near to its start
SWING = 0.5  # of that band: pulses that swing a reading so far either way grow no more
PULSE_ROOM = 0.3  # of the room: a pulse ends there, and leaves the rest to what the lags still hold
EVIDENT = 50.0  # in chi-squared: among many dead times, chance reaches half of that

# The period
MOVED = 0.05  # of the span. The time that a full step needs for it has the small lags and the dead time.
TICKS_TO_MOVE = 6  # in that time; a relay gets twice as many, for its ripple
TICKS_TO_RISE = 28  # the least until 63% of a step, which counts where a dead time is most of it
MOST_TICKS_TO_MOVE = 48  # for the slowest loop, beside a quick one
LONGEST_DEAD_TIME = 20  # ticks
FINEST = 16  # ticks in one of the fit's own, which says nothing of what is much quicker
HORIZON = 24  # ticks after the dead time: so far ahead, a run sees its schedule coming
POOR_PERIOD = 3.0  # the factor by which it may be off, before data is recorded anew
SETTLES = 0.35  # the most of a step response's length in which 63% of its change may come; a ramp takes 0.63
RUNS_AWAY = 3.0  # a step response that grows by more in twice the time is unstable
BEYOND_USE = 1e3  # spans: a step response that goes further says nothing more

# The length. Ticks count for one drive, and a share as many come for each further one.
FURTHER_DRIVE = 1 / 3
LEAST_ROWS = 32  # of a run that is reviewed
MOST_SHOWN = 100  # ticks of the past, to a new controller
FIRST_FIT = 60  # ticks of data for the first controller
LEAST_TICKS, AMPLE_TICKS = 150, 500
AMPLE_LAGS = 8  # time scales: nobody would wait longer for ample data
AMPLE_SECONDS = 4 * 3600.0  # nor for more than half a working day
PULSING = 0.4  # the most of the length that the pulses count for, however long they took
REVIEW_GROWTH = 0.3  # the share of new data that is worth a refit
REVIEW_TICKS = 33  # the least between two; and they wait for the answer to a whole test move
WELL, WELL_SIGMAS = 0.25, 3  # a prediction is good within that share of the change, plus so much noise
MOST_LENGTH = 1.4  # times the planned length, for a second test if the first is not good

# The tour
MOVE_TICKS = 6, 22  # the range of a test move's length: around the loop's own response
MOVE_SIZE = 0.25  # of the span, at most
LEAST_MOVE = 0.4  # the root of its least share of that
CLIMB = 0.4  # the share of the planned length for crossing the span
WARY = 3.0  # times as long, on a rig that is unstable or has changed on the way
STAGE = 0.4  # of the span: the most new ground between two refits, and at most twice what the data covers
APPROACH = 0.6  # of the room: the most of it that one stage uses up
CLEARANCE = 0.08  # of the span: only a set-point takes the tour nearer to a limit
ARRIVED = 0.04  # of the span
STALLED = 0.05  # of the way so far, in the last third of the time: three time constants have then passed
LEAST_STAGES = 4  # before a stall is believed; the actuators have their whole range by then
LEVEL_HOLDS = 2, 4  # by default, the longest level lasts so many horizons, or so many of a relay's holds
LEVEL_LIFE = 10.0  # ticks: the plan takes a level to last about so long, or a tank could have none
LEVEL_WEIGHT = 4.0  # of an input that follows levels: with less, it jerks to keep a limit
RESERVE = 0.5  # of an input's reach: a plan leaves so much unused after its first move, for its own errors

# Faults
LONGEST_SILENCE = 7200.0, 8 * 3600.0  # seconds, of a sensor that stands still, and of one that moves
TOO_FAR = 0.4  # of the way to a set-point: a rig that stalls before that cannot be meant for it
LATELY = 0.125  # the last share of a run, in which it must then stand still with an actuator flat out
RUNAWAY, RUNAWAY_TICKS = 0.04, 3  # of the span beyond a limit, in so many readings in a row
