"""The default method's tuned constants, all in one place. docs/method.md gives their symbols.

They were chosen on the benchmark's tuning circuits. Changing any one by a third moves the errors of
a suite by less than 6%. Coverage depends most on OTHERS, OTHERS_SPREAD and the bends.
"""

#: The degrees of freedom of every heavy-tailed prior.
TAILS = 4.0

# A term's curve.

#: The prior width of a term's noiseless value. It matters only once the signal is nearly lost.
VALUE_WIDTH = 1.5
#: Rates that would put a term's noiseless value this far outside its range are ruled out.
RANGE_MARGIN = 0.05
#: The same for a Pauli in a Clifford circuit. That lies at an end, so a tight bound would bias it.
CLIFFORD_RANGE_MARGIN = 0.5
#: A factor with so many twirls has half a say in its own variance, and all factors the other half.
STEADY_TWIRLS = 100
#: A term's rate is a mean over Pauli paths, whose relative variance bends its curve. All terms have
#: one of these bends, each as likely as the others.
BENDS = (0.0, 0.06, 0.14)
#: How far one term departs from that bend.
BEND_WIDTH = 0.04
#: The size of a term's other decays, which may have any sign.
OTHERS = 0.17
#: The relative variance of their rates.
OTHERS_SPREAD = 0.3
#: They can be this many times as large, as where noise freezes a rotation.
LARGE_OTHERS = 3.0
#: The chance of that.
LARGE_CHANCE = 0.015
#: The inverse of a gate may hurt a term more or less than the gate does, which no folded or
#: inverted circuit can show. This share of the exponent is allowed for that.
ASYMMETRY = 0.015
#: The share of the model's variance that terms of like sign have in common.
SHARED_ERROR = 0.6

# A term's rate, against that of its echo. All are logarithms of ratios.

#: The typical offset.
RATE_OFFSET = -0.1
#: Its width for all terms together.
COMMON_RATE_WIDTH = 0.12
#: Its width for each term alone.
OWN_RATE_WIDTH = 0.06
#: The width for all terms together in a Clifford circuit, where the echo is exact but for its ends.
CLIFFORD_RATE_WIDTH = 0.003
#: The noise of a waiting qubit against a gate's. It widens the above where qubits start late.
WAITING = 0.3
#: The width of the echo's rate about what the device's reported errors predict.
PREDICTION_WIDTH = 0.8
#: The least width about the inverted circuit's rate, where no echo ran. A term may be protected.
INVERTED_RATE_WIDTH = 0.7
#: Terms share shots and gates, so all of them together count as at most so many independent ones.
INDEPENDENT_TERMS = 8

# What the parameter sets of a sweep learn from each other.

#: So many sets, or more, are pooled.
FEWEST_SETS = 4
#: So are the echoes of so many terms.
FEWEST_TERMS = 16
#: The multiples of OTHERS that a term's sets may show, with their prior chances.
OTHERS_SIZES = {0.15: 0.1, 0.4: 0.15, 1.0: 0.75}
#: The chance that one set has the full OTHERS, whatever the rest show.
OUTLIER_CHANCE = 0.05
#: The multiples of OWN_RATE_WIDTH that they may show.
RATE_SPREADS = (0.4, 1.0, 2.5)
#: The multiple of OTHERS that planning expects of them.
EXPECTED_SIZE = 0.7
#: The width of the echo's ln k that it expects.
EXPECTED_RATE_WIDTH = 0.15

# The noise at each factor, as ln(noise / factor).

#: The prior chance that folding misses the factor on the whole device.
MISS_CHANCE = 0.4
#: That it does so on one axis alone.
AXIS_MISS_CHANCE = 0.2
#: That it does so on some qubits alone.
LOCAL_MISS_CHANCE = 0.03
#: The width of a miss at factor 3.
MISS_WIDTH = 0.5
#: Factors miss together, except for this share of each one's miss.
IRREGULARITY = 0.12
#: A term weighs the gates otherwise than the skeleton, so it follows a miss only within this share.
MISMATCH = 0.08
#: A bit that is a sum of decays reads too low a factor, by about this share of -ln z.
INVERTED_BEND = 0.05

# Mid-circuit measurements and resets.

#: Their errors can shift a term that is near zero, too. It counts as having at least this signal.
EVENT_SIGNAL = 0.3
#: A shift below this share of an observable's size raises no flag, even where it dominates the bar.
NEGLIGIBLE_EVENTS = 0.01

# Flags.

#: Standard errors by which a quantity must differ from zero to count as seen.
SEEN = 3.0
#: The noise counts as not amplified below this share of the growth that was asked for.
MIN_GROWTH = 0.15
#: The χ² from which a term's values contradict the model.
CONTRADICTION = 30.0
#: A term is lost if its standard error is more than this share of its range.
LOST = 0.125
#: A lost term that keeps this share of its signal, or more, lacks shots and not signal.
SIGNAL_KEPT = 0.25
