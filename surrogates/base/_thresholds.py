"""The thresholds that decide a safety answer, each with its reason.

Batch sizes, tolerances of iterations and priors stay beside the code that uses them.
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
# A sound fit names a row as unexplained in at most this share of campaigns.
UNEXPLAINED_CHANCE = 0.001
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

# With a standard deviation of log strength above this, the size of a load hardly decides anything.
WIDEST_SCATTER = 0.75
# A normal strength with this coefficient of variation is negative in one part of 160. So a wider
# scatter rules that family out, and no bound takes its scatter higher.
WIDEST_NORMAL_SCATTER = 0.4
# No load is inside once the samples favour, by these odds, a Pf that does not rise along rays.
# Even odds are enough where the fit also needs a suspect scatter, as it does to mimic such a Pf.
AGAINST_LOAD_RESPONSE, SUSPECT_SCATTER = math.log(20), 0.3
# Failures deep inside the envelope are warned of if chance explains them less often than this. It
# is small because the test looks at every depth.
STRAY_FAILURE_CHANCE = 1e-4
# With no sample this near the boundary, in log load, only the prior on the scatter places it.
WIDEST_GAP = 0.1
# A bootstrap over fewer batches than this cannot reach a weak one that was not tested.
FEWEST_BATCHES_TO_RESAMPLE = 10


# Failure points

# A broken specimen speaks for the directions within this angle. In many loads specimens lie further
# apart, so it widens to their own spacing, by at most the second angle a load, up to WIDEST_CAP.
SPECIMEN_REACH, SPECIMEN_REACH_A_LOAD = math.radians(25), math.radians(5)
# A corner can lie just past the last specimen, however smooth they look, so beyond their spacing
# each radian adds this standard deviation to the log of the failure load.
DOUBT_PER_RADIAN = 0.25
# A boundary that is this many times as far out as the largest specimen is not evidence.
FURTHEST_BOUNDARY = 1.5
# The level of the tests of the scatter, low enough that sound data seldom warn.
SCATTER_LEVEL = 0.01
# A load counts as held where this share of its values lie at levels, which are few and which chance
# would give this seldom. A false finding would change the answer for proportional tests.
SHARE_AT_LEVELS, MOST_LEVELS, CHANCE_OF_LEVELS = 0.25, 20, 1e-4
# A rig holds a load to within this coefficient of variation; strength seldom scatters less.
LEVEL_NOISE = 0.03
# Along a flat side of the envelope the other loads vary by more than this, which scatter does not.
FLAT_SIDE_SPREAD = 0.35
# If the failure load grows as the first power of a held load or faster, no ray has a safe inner
# part. The limit is a little lower, so that a thickness, with a power of exactly 1, is caught.
FOLLOWS_A_HELD_LOAD = 0.75
# Above this power, scaling a held column that is really a condition overstates a reserve factor of
# 1.5 by more than 4%.
HELPED_BY_A_HELD_LOAD = 0.1
# On most envelopes one load falls as another rises. Logs with this correlation, and a standard
# deviation beyond any usual scatter, suggest that one of the two is a condition.
RISE_TOGETHER, WIDER_THAN_SCATTER = 0.8, 0.2


# Margins

# Values show how the response grows, so they speak for loads up to this multiple of the runs'. No
# fit can foresee a mode that the runs never met, and the chance of one grows with the distance.
MARGIN_REACH = 2.0
# Scatter in the failure load below this is a solver's rounding or mesh, and no part's.
LEAST_SCATTER = 0.003
# Above this it is more than any material has: the values do not follow the load.
LARGEST_SCATTER = 0.4
# Values go the wrong way if they do so on this share of the rays. A signed mode does on half.
MOSTLY = 0.85
# The p-value at which that is clear enough to refuse the stated kind, and not only to warn.
CLEAR_TREND = 0.005
# A collapse this many standard deviations short of every mode's failure has another cause.
COLLAPSE_SCORE = 4.0
# Such a collapse bars loads over a chord of at most this on the sphere of directions. Beyond its
# bar, the load that a collapse allows grows by a factor of e over the second chord.
WIDEST_COLLAPSE, COLLAPSE_FADE = 0.7, 0.12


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
