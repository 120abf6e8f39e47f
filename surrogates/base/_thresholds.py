"""The thresholds that decide a safety answer, each with its reason.

A model's priors and its own tests stand beside that model, as do batch sizes and tolerances.
"""

import math

# Every route

# A family of strength is ruled out once the data favour another by 20 to 1. If it is the true one,
# that happens in at most 1 campaign in 20, and in practice in about 1 in 100.
RULED_OUT = math.log(20)
# Down to this Pf the usual families of strength agree, so the choice among them needs no test.
ORDINARY_PF = 0.05
# With this many failures expected inside the envelope, a far heavier tail would have shown itself.
FAILURES_THAT_TEST_A_TAIL = 3
# Fewer batches give at most one difference, which bounds no variance. CMH-17 also asks for 3.
FEWEST_BATCHES = 3
# A condition may pass its tested range by this share of it, so that -17.8 °C still counts as 0 °F.
CONDITION_SLACK = 1e-3
# Runs that come this near the origin, as a share of their range, speak for the loads in between.
NEAR_ORIGIN = 0.1
# A regressor may be asked this share of a column's range beyond it, since new rows of the same
# population often lie a little outside the old ones.
RANGE_MARGIN = 0.05
# Columns that moved together may part by this share of their joint range, which new rows of the
# same population exceed more readily than they do the range of one column.
OBLIQUE_MARGIN = 0.5
# A sample speaks for a cap of directions that would hold this many samples, spread evenly, so that
# the gaps in any fair sample are covered. The cap is held between the two angles.
SAMPLES_IN_A_CAP = 30
NARROWEST_CAP, WIDEST_CAP = math.radians(20), math.radians(60)
# A ray that is still safe at this multiple of a typical load never fails.
NEVER_FAILS = 1e9
# A sound fit names a row as unexplained in at most this share of campaigns. A pass/fail sample is
# tested against a fit that it has already widened, so it has the second, laxer level.
UNEXPLAINED_CHANCE, UNEXPLAINED_SAMPLE_CHANCE = 0.001, 0.01
# The cut around such a row acts in full over a chord of at most this on the sphere of directions.
# Beyond it, the load that the cut allows grows by a factor of e over the second chord.
WIDEST_CUT, CUT_FADE = 0.7, 0.12
# If nothing shows how far below its load the row failed, the cut goes down by this factor.
DEEPEST_BLIND_CUT = 2.0
# In a distance between rays, the whole range of a condition counts as one radian.
CONDITION_WEIGHT = 0.5
# With no failure among the runs, a boundary at this multiple of them rests on the model alone.
WELL_BEYOND_RUNS = 1.2
# A true symmetry is called false in this share of campaigns. In a solver's runs, a change in
# strength below the second share is the mesh's.
SYMMETRY_LEVEL, LEAST_ASYMMETRY = 0.01, 0.003
# A study's report warns if the failures inside the envelope are less likely than this.
SURPRISING_FAILURES_INSIDE = 0.01


# Pass/fail samples

# A bootstrap over fewer batches than this cannot reach a weak one that was not tested.
FEWEST_BATCHES_TO_RESAMPLE = 10


# Margins

# Scatter in the failure load below this is a solver's rounding or mesh, and no part's.
LEAST_SCATTER = 0.003


# Coupons and limit states

# A few batches often look more alike than they are, so the share of the variance that lies between
# them is taken at this upper confidence limit. With it, 95% bounds hold from three batches up.
CAUTIOUS_BATCH_QUANTILE = 0.75
# Element tests speak fully for loads up to this multiple of the largest that they reached.
TRUSTED_OVERLOAD = 1.5
# A measured error of this many prior standard deviations has one chance in a thousand.
ALL_BUT_EXCLUDED = 3.3


# Loads that look like conditions

# A load is set to many values and a temperature or a thickness to a few: at most this many, each
# with at least this many tests on average.
FEW_LEVELS, ROWS_A_LEVEL = 6, 4
