"""The constants of the methods that were chosen by hand. None of these is fitted.

Those that `ccm fit` can set are in `default_site.toml`. The paper's own constants, sizes of grids
and guards against rounding stand where they are used.
"""

# The likelihood. Even exact reports are softened, or the chains would not mix in their time.
SHARPNESS = 20.0  # β
CQI_SPREAD = 0.09  # σ, of the natural log
MEAN_TO_BEST_GAIN = 0.25  # typical of a codebook behind a well-aimed pilot
PMI_NOISE = 0.4  # variance of a rival's relative lead, per unit of noise share; log η has 1
CQI_INFLATION = 1.7  # of the largest of many noisy gains, per root of the noise share
UNKNOWN_RANK_AVERAGING = 8  # a wide band averages the noise at least as so many antennas would
NEIGHBOUR_LIKENESS = 0.7  # |vᴴv₀|² over this holds the codewords next to v₀ on the grid
SHORTLIST = 32  # codewords per report of a higher rank: the reported one, and its strongest rivals
SCOUTS = 8  # the chains that look for those, each on one of the catalogue's sparse grids
ASSUMED_SINR = 10.0  # per layer, where a real-valued CQI does not tell it

# The sampler
TARGET_ACCEPTANCE = 0.65
FIRST_STEP_SIZE = 0.25
FIRST_SHARPNESS = 0.2  # of the newest report, which few chains fit yet
REPORT_MASS = 0.3  # in the mass matrix, per unit of β
STUCK_MARGIN = 3.0  # standard deviations of the reports' energy above the median chain

# The bound, and the score of a report against its prediction
WARY_QUANTILE = 0.95  # of losses from so few chains that the truth passes them more often
CHANCE_SPREAD = 0.4  # the least standard deviation of the log CQI under chance
CQI_SHARE = 0.5  # of its nats that count, as the errors of one round and the next are alike
SURPRISE_FLOOR = 0.18  # an error of the log CQI under this is no surprise, however exact the CQI
OUTLIERS = 0.05  # the share of reports that follow chance even where the model holds
DISCREDITED = 4.0  # nats that the predictions fall short by, past which the bound is withdrawn
LEEWAY = 0.1  # nats a report that are forgiven, as the answers to good pilots are hard to predict
STEADY_CHAINS = 12  # fewer predict so erratically that their scores count for less
CLEAR_LEAD = 1.5  # nats a PMI; no more are asked, and with more a misfit is not taken for motion

# `posterior`
SCEPTICS = 1 / 3  # of the chains
SCEPTICS_TILT = 0.28  # the nats that they want per unit of sparsity and unknown; twice if unprobed
OTHERS_TILT = -2.0  # the other chains make up for that in the mean
SCEPTICS_WEIGHT = 0.6  # in the mean, against 1 for the other chains
DOUBTED_SPARSITY, SURE_SPARSITY = 0.9, 1.05  # between these the sceptics leave the bound,
SHARPENED_DOUBT = 0.4  # but keep this share per unit by which the reports are sharpened
SURE_QUANTILE = 0.85  # of the others' losses, which at two rows spread wider than the truth
UNAIMED_ALLOWANCE = 0.7  # on the odds of the loss, per row, where no pilot is aimed at the beam
WELL_AIMED = 0.4  # a port that is not aimed holds about 1 / N_A of the beam
PROBED = 0.003  # the power that probes a direction, where each pilot has 1
ROWS_AT_UNKNOWN_RANK = 4
TRAJECTORIES, LEAPFROG_STEPS = 3, 8  # per round; one trajectory more at rank 1
EARLY_TRAJECTORIES = 20  # and so many more, over (round + 2)
WARM_UP_SHARE = 0.35  # of the trajectories
CORNERED = 0.13  # reports of rank 1 per complex unknown, from which the reports are sharpened,
SHARPENING = 1.7  # by up to this factor, which the shorter window of `tracker` bears throughout
BASE_MASS = 0.15  # of the prior's Gaussian term, which the angular terms mostly cancel
RARE_SPARSITY = 0.15  # the least prior weight of any, against 1 for the typical one
ROW_FLOOR = 0.1  # on a row's share of the power
SECTOR_SHARPNESS = 25.0  # on the sectors' shares of the power
SECTOR_DOUBT = 0.01  # the weight left to a channel whose best sector is another
SECTOR_LOG_ODDS = 6.0  # of a good history, if the best sector holds twice an even share of it
SPARSE_LEAN = 4.0  # chains start out rich and lag on their way to sparse, so those weigh more
LONGEST_CARRY = 0.85  # of the last round's mean, under the heaviest noise
NOISY_ANCHOR = 9.0  # the weight of the reported beams there; it falls steeply with the noise
FIRST_ANCHOR = 3.0  # the weight of the first beam in round 1, falling with the fourth power

# The features to which a site's weights on its bound apply
FIRST_REPORTS = 2.5  # the start's hold on the samples falls by 1/e over so many reports
SETTLING = 0.12  # and the prior's over so many per unknown
RICH_SPARSITY = 0.85  # urban channels lie above

# Its test for motion, which pilots that follow the estimate hide from the score
FAINT_GAIN = 0.25  # over a random beam's; the mean of a few samples fills in deeper nulls,
FAINT_WEIGHT = 1 / 3  # so such reports count for less
FEWEST_REPORTS = 12  # any channel can be bent to fewer,
LAYERED_WORTH = 0.75  # and one of a higher rank counts for so much of them
MEAN_SPREAD = 0.1  # by which the mean of a few samples misses a log CQI
EXACT_MISFIT = 0.3  # per report, which a fixed channel stays under; the next three add to it
UNKNOWN_RANK_MISFIT, ROUNDING_MISFIT, NOISE_MISFIT = 0.1, 0.3, 0.7
LAYERED_MISFIT = 0.5  # more for a report of a higher rank, at most: chains stick on those
CHANCE_MISFIT = 6.0  # on the sum

# `tracker`
WINDOW = 18  # rounds; a walker's channel decorrelates in about as many
TRACKED_ROWS = 3  # at an unknown rank
WINDOW_TRAJECTORIES, WINDOW_STEPS = 4, 6  # one trajectory fewer from three rows on
ROUNDS_PER_TRAJECTORY = 4  # one more for every so many that the window still lacks
DAMPING = 0.03  # of the correlation over time, in the squared phase
FIRST_PILOT_SHARE = 0.7  # about what the best sector holds of a channel's power
MEMORY = 200  # rounds; users cross from one set of scatterers to the next in about as many
FIRST_DOPPLER = 0.15  # radians per round: a slow walk
FAST_DOPPLER = 0.3  # a brisk one
DOPPLERS = (5e-3, 3.0)  # from the last, no round says anything of the next
LARGEST_CHANGE = 0.25  # of its log, in one round
EARLY_ROUNDS = 25  # over which its steps fall from four times their size
SLOW_GAIN = 2.0  # they grow by up to so many times their size for a slow user, whose slope is flat
DOPPLER_ALLOWANCE = 3.0  # in the bound, at the start; half of it with a full window
USUAL_SURPRISE, LAGGING_SURPRISE, LARGEST_SURPRISE = 0.7, 1.15, 9.0
SURPRISE_RATE = 0.15  # 1 − the forgetting factor of its running mean
EARLY_PUSH = 0.2  # on the log Doppler, per unit by which that mean exceeds the lagging one
FIRST_WHITE_SHARE, WHITE_GAIN = 0.1, 0.03  # of R; it is then learnt, in steps on its log
MEMORY_SHARE = 0.75  # of the prior that older reports make up, for a user who stands
JUMP_DRIFT = 2.0  # the squared error of a predicted CQI, in variances, that counts as normal
JUMP = 4.0  # it restarts once the excesses over that sum to this
LARGEST_JUMP = 12.0  # of one report, so that a wrong CQI is soon forgotten
UNAIMED_REPORTS = 12  # so many to pilots that miss the beam surprise it without any change
KEPT_AT_JUMP = 0.15  # of R, in case the alarm was false

# Pilots and their power
DROWNING_ERROR = 1.5  # under an error this far over the signal, early estimates mislead the pilots
SECTOR_REPORTS = 45  # so for this many rounds they stay in the first sector

# Subband reports
CO_PHASE_SHARPNESS = 17.0  # of an i2, in a subband whose gain is the wideband CQI's
SUBBAND_CQI_SPREAD, BAND_CQI_SPREAD = 0.2, 0.1  # of their natural logs, beyond their intervals
SUBBAND_FLOOR = 0.03  # of the wideband gain: a subband never fades as deeply as a subcarrier
GEOMETRIC_MEAN = 0.4  # the least of the subbands' gains, over their plain mean
SUBBAND_NUGGET, LEAST_NOISE = 0.005, 0.002  # the taps' errors, as a share and at a CQI of 1
SUBBAND_MASS = 4.0  # about the curvature of a report's terms
REFITS, SUBBAND_TRAJECTORIES, SUBBAND_STEPS = 2, 6, 5  # of the prior, and trajectories for each
SUBBAND_ROUNDS, SUBBAND_WINDOW = 48, 16  # reports that `posterior` keeps, and rounds for `tracker`
FIRST_SECTOR_SHARE, FIRST_DELAY_SPREAD = 0.45, 2.0  # the latter in taps
MEAN_TO_FIRST_GAIN = 0.4  # of a beam behind the first pilot, over the reported one's
FIRST_DIFFUSE, LEAST_DIFFUSE, FIRST_PAST = 0.02, 0.02, 0.6  # shares of each tap's power
POWER_COUNT, PATTERN_COUNT = 0.06, 2.0  # the observations that the smoothed prior is worth
AZIMUTH_BLUR, DELAY_BLUR = 0.5, 0.15  # the share that it takes from the neighbours
LARGEST_STEP = 3.0  # of a power, in one refit
KNOWN_SHARE, PROBE_FLOOR = 1.0, 0.003  # of the power, against which a probe's unknown part counts
SECOND_REFERENCE = 0.25  # its amplitude in the reference is this power of its relative gain
ONE_REFERENCE_ROUNDS = 10  # it comes in over as many rounds again
TIMIDITY = 3.0  # so few chains know their own variance only roughly
SUBBAND_WORTH = 0.3  # of each one's nats, as neighbours are alike
BOUND_SAMPLES = 24  # the last of a round
SUBBAND_ALLOWANCE = 1.6  # on the odds of the loss, as the samples take the learnt prior for certain
SUBBAND_SURPRISE = 0.6  # the usual one; the allowance grows past it,
RICH_SHARE = 0.3  # and is doubled where the power fills this share of the directions
SURPRISE_LEEWAY = 1.5  # from here on a surprise costs the score nats,
SURPRISE_EXCESSES = (-0.5, 2.5)  # within these, as a probe that finds a new cluster surprises too
TESTED_DOPPLERS = (0.1, 1.5)  # against which `posterior` tests its fixed channel: a stroll, a drive
DRIFT_RATE = 0.5  # of that test's running mean, as few chains make it noisy
WALKERS_SURPRISE = 1.1  # at which a standard deviation of drift adds a nat to the deficit;
SURE_DRIFT = 6.0  # past this sum the bound is withdrawn
ROW_DECAY = 0.25  # from the power of one row of H to the next, at an unknown rank
FAINTEST_ROW = 0.25  # for the fading within a subband; a fainter one costs more than it gives
