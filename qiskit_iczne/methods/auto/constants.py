"""The tuned constants of the default method. docs/method.md gives the symbols that are used here.

They were chosen on the tuning circuits of the accuracy benchmark, and not on its held-out ones.
The sizes of numerical grids are not tuned, and stand beside the code that uses them.
"""

# The curve of a term: y(s) = α h(s) + g(s) + f(s).

#: The degrees of freedom of every heavy-tailed prior.
TAILS = 4.0
#: The prior width of a term's noiseless value α. It matters only once the signal is nearly lost.
VALUE_WIDTH = 1.5
#: Rates that would put a term's noiseless value this far outside its range are ruled out.
RANGE_MARGIN = 0.05
#: The margin for a Pauli in a Clifford circuit. Its value is at an end of the range, so a tight
#: bound would bias it.
CLIFFORD_RANGE_MARGIN = 0.5
#: The bends ν that are tried, all equally likely. A term's rate is a mean over Pauli paths, and ν
#: is the relative variance of those rates. All terms that are pooled have the same bend.
BENDS = (0.0, 0.06, 0.14)
#: How far one term's bend may depart from that of the pool.
BEND_WIDTH = 0.04
#: The size of g, the other decays of a term, which may have either sign.
OTHERS = 0.17
#: The relative variance of the rates of those other decays.
OTHERS_SPREAD = 0.3
#: The multiple of OTHERS that g can have instead, as where noise freezes a rotation.
LARGE_OTHERS = 3.0
#: The prior chance that a term has LARGE_OTHERS.
LARGE_CHANCE = 0.015
#: The inverse of a gate may hurt a term more or less than the gate does, which no folded or
#: inverted circuit can show. The bar allows this share of the rate for that.
ASYMMETRY = 0.015
#: The share of the model's variance that terms of the same sign have in common.
SHARED_ERROR = 0.6
#: With few twirls a factor's sample variance is unreliable, so it is averaged with the variance
#: of all factors. At this number of twirls the two have equal weight.
STEADY_TWIRLS = 100
#: That average is taken in units of the shot noise 1 - y², plus this, so that no unit is zero.
SHOT_NOISE_FLOOR = 0.2

# The prior on a term's rate k. Offsets and widths are in ln k.

#: The typical offset of a term's rate from the rate of its echo.
RATE_OFFSET = -0.1
#: The width of the part of that offset which all terms share.
COMMON_RATE_WIDTH = 0.12
#: The width of each term's own part.
OWN_RATE_WIDTH = 0.06
#: The common width in a Clifford circuit, where the echo is exact but for its ends.
CLIFFORD_RATE_WIDTH = 0.003
#: The noise of a waiting qubit, over that of a gate. It widens the prior where qubits start late.
WAITING = 0.3
#: The width of the echo's rate about the rate that the device's reported errors predict.
PREDICTION_WIDTH = 0.8
#: The least width about the inverted circuit's rate, where no echo ran.
INVERTED_RATE_WIDTH = 0.7
#: The width, common and own, about the rate of a dynamic circuit's calibrated events.
EVENT_RATE_WIDTH = 0.15
#: The relative error of the shares that gates, waits and readings have in such a rate.
SHARE_WIDTH = 0.3
#: The error of the waits' noise level, relative to the factor, if no qubit was free to show it.
UNSEEN_WAITING = 0.2
#: Terms share shots and gates, so any number of them count as at most this many independent ones.
INDEPENDENT_TERMS = 8

# The fast part f of a term, which decays much sooner than the rest.

#: The prior chance that a term has a fast part, where noise is even.
FAST_CHANCE = 0.0004
#: That chance rises while the -ln ⟨Z⟩ of the worst skeleton bit in the term's light cone goes from
#: the first of these to the second, where the bit counts as lost.
WEAK_BIT, LOST_BIT = 0.8, 1.6
#: The chance that it rises to.
FAST_CHANCE_IF_LOST = 0.5
#: It also rises once that bit's exponent over the whole circuit is this multiple of the term's k.
USUAL_DECAY = 2.0
#: The excess over that multiple at which it stops rising, and the chance that it has there.
UNEVEN_EXCESS, FAST_CHANCE_IF_UNEVEN = 0.2, 0.08
#: A fast part that holds the share w of a term's weight has the variance (a w)² + b² w, where these
#: are a and b. Its Pauli paths add up in the first term, and have random signs in the second.
FAST_ALIGNED, FAST_RANDOM = 0.8, 0.5
#: The mean of the rates of f. They are exponentially distributed.
FAST_RATE = 4.0

# What the parameter sets of a sweep learn from each other.

#: The fewest parameter sets that are pooled.
FEWEST_SETS = 4
#: The fewest terms whose echoes are pooled, in a parameter set that is fitted alone.
FEWEST_TERMS = 16
#: The multiples of OTHERS that a term may have in all its sets, with their prior chances.
OTHERS_SIZES = {0.15: 0.1, 0.4: 0.15, 1.0: 0.75}
#: The chance that one set has the full OTHERS, whatever the other sets show.
OUTLIER_CHANCE = 0.05
#: The multiples of OWN_RATE_WIDTH that a term may have in all its sets.
RATE_SPREADS = (0.4, 1.0, 2.5)

# The noise level s of a factor λ. The miss is ln(s / λ).

#: The prior chance that folding misses its factor on the whole device.
MISS_CHANCE = 0.4
#: The prior chance that one of the axes X, Y and Z has a miss of its own.
AXIS_MISS_CHANCE = 0.2
#: The prior chance that one light cone has a miss of its own.
LOCAL_MISS_CHANCE = 0.03
#: A light cone is tested for a miss of its own if it has at most this share of the qubits.
LOCAL_SHARE = 0.75
#: The prior width of a miss at factor 3.
MISS_WIDTH = 0.5
#: The miss at other factors goes as ln λ to this power.
MISS_GROWTH = 0.8
#: The share of each factor's miss that does not follow that rule.
IRREGULARITY = 0.12
#: A term weighs the gates otherwise than the skeleton does, so it follows a miss only to within
#: this share.
MISMATCH = 0.08
#: That share where segments are folded. Only the gates at a boundary then meet their own inverse,
#: so a term's miss depends on which of its gates those are.
SEGMENT_MISMATCH = 0.7
#: A bit of the inverted circuit is a sum of decays, and so reads too low a noise level. The error
#: is about this share of -ln ⟨Z⟩.
INVERTED_BEND = 0.05

# Flags.

#: The noise counts as not amplified below this share of the growth that was asked for.
LEAST_AMPLIFICATION = 0.15
#: The χ² from which a term's values contradict the model.
CONTRADICTION = 30.0
#: A term with a wide bar that keeps at least this share of its signal lacks shots, and not signal.
SIGNAL_KEPT = 0.25
#: A value is out of range if it is outside by this many bars, and by this share of the range.
OUTSIDE_BARS, OUTSIDE_SHARE = 2.0, 0.1

# The budget.

#: A parameter set gets this multiple of N shots for each measurement basis.
SHOTS_A_BASIS = 3
#: If no precision is given, up to this number of bases get their full shots, and more get fewer.
FEW_BASES = 8
#: Even then, the shots are at least this number for each circuit.
LEAST_SHOTS = 256
#: Every row sends its angles, so a parameter set's rows times its gates stay below this.
GATES_TWIRLED = 500_000
#: But each basis keeps this number of rows, however large the circuit. Runtime's own ZNE has 96.
ROWS_OF_A_LARGE_CIRCUIT = 128
#: Sending this number of extra angles takes about as long as loading one more job.
ANGLES_WORTH_A_JOB = 10_000_000
#: Error bars compare the shots within a row, so a PUB never adopts rows of fewer shots than this.
LEAST_SHARED_SHOTS = 3

# The choice of noise factors, and of each circuit's shots.

#: The sets of factors to choose from, the plainest first. The middle factor checks the model.
CANDIDATES = ((1.0, 3.0, 5.0), (1.0, 2.0, 3.0), (1.0, 3.0, 7.0), (1.0, 1.5, 2.0))
#: The first candidate whose variance is within this factor of the least is taken.
AS_GOOD = 1.04
#: From this number of gates a circuit is large, and its copies take long to send.
LARGE = 2000
#: For a large circuit these pairs of factors come before the other candidates.
PAIRS = ((1.0, 3.0), (1.0, 5.0))
#: AS_GOOD for a large circuit.
AS_GOOD_IF_LARGE = 1.15
#: A factor that is no odd integer is chosen only if no layer has more of the decay than this.
EVEN_LAYERS = 0.12
#: The least share of the shots that each factor, the echo and the skeleton get.
LEAST_SHARE = 0.03
#: The share of the shots that each factor's inverted circuit gets, to report P0.
INVERTED_SHARE = 0.01
#: The share that it gets if there is nothing to fold.
P0_ALONE = 0.05
#: The size that planning assumes of a term, unless it is a Pauli in a Clifford circuit.
TYPICAL_VALUE = 0.6
#: The miss that planning assumes, where it matters to the echo.
TYPICAL_MISS = 0.1
#: The variance that planning assumes the readout correction to add to a shot.
READOUT_VARIANCE = 0.05
#: The multiple of OTHERS that planning assumes in a sweep that is pooled.
EXPECTED_SIZE = 0.7
#: The width of the pooled echoes' ln k that planning assumes in such a sweep.
EXPECTED_RATE_WIDTH = 0.15
#: The number of Pauli paths that are sampled to predict a term's decay rate.
PATHS = 8
#: The most terms, or qubits, whose rates are predicted.
PREDICTED_TERMS = 32
#: The factor by which predicted rates may be off, if the device reports its errors.
REPORTED_UNCERTAINTY = 1.4
#: That factor if it does not.
GUESSED_UNCERTAINTY = 2.0

# Segments.

#: A segment has so few layers that the rates of a typical gate in each add up to at most this.
SEGMENT_DECAY = 0.03
#: It also lasts at most about this long. By then, today's detunings and static ZZ have cost an idle
#: qubit about as much as the two pulses of a boundary do.
SEGMENT_SECONDS = 7e-7
#: Where SEGMENT_DECAY allows fewer layers than this, gates are so noisy that pulses matter little.
#: Single layers are then folded, because the skeleton measures their miss better.
SHORTEST_SEGMENT = 4
#: The most layers of a segment.
LONGEST_SEGMENT = 12
#: The fewest segments among which the folds of a factor that is no odd integer are shared.
FEWEST_SEGMENTS = 8

# The skeleton.

#: What one shot of a skeleton adds to 1 / variance of the miss, for each qubit.
SKELETON_INFORMATION = 0.04
#: More qubits than this add no information, since each light cone is checked by itself.
SKELETON_QUBITS = 16
#: The skeleton is made so deep that its amplified bits keep about exp(-this).
SKELETON_DECAY = 1.1
#: Its most layers and gates. A wide skeleton reads well before it is that deep.
MAX_SKELETON_LAYERS, MAX_SKELETON_GATES = 200, 400

# Adaptive runs.

#: The most rounds.
MAX_ROUNDS = 8
#: The first round takes this share of a plain run's shots.
PILOT_SHARE = 0.2
#: It takes at least this number of shots for each basis.
MIN_PILOT_SHOTS = 3000
#: By default a parameter set spends at most this multiple of N on each basis.
DEFAULT_CAP = 100
#: A round aims at this share of the variance that was asked for, so that it is likely the last.
AIM = 0.9
#: However large the doubts are, the fit's variance need not go below this share of that variance.
LEAST_AIM = 0.4
#: The least and the most by which a round multiplies a parameter set's shots.
MIN_GROWTH, MAX_GROWTH = 1.1, 6.0
#: A set stops early if it would need this multiple of its cap, even at the slowest likely decay.
HOPELESS = 2.0
#: The calibrations grow until they have at most this share of the variance that was asked for.
CALIBRATION_SHARE = 0.1
#: New factors mean new circuits, so they must save this share of the shots.
WORTH_A_CHANGE = 0.15
#: The share of the shots that is spread evenly over the bases, so that none goes without.
EVEN_SHARE = 0.02
