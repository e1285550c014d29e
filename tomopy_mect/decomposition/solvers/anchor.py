"""The numbers that define the default estimate, for both precisions. docs/method.md derives it.

The anchor is the optimum under a prior around light matter. The estimate is one scoring step from there, without the
prior, so that it is nearly linear in the counts, and what bias remains to second order is taken out.
"""

# Keeps the logarithm of no counts finite. A ray with fewer lit bins than bases gets this much more for each basis.
HALF_COUNT = 0.5
# The prior's σ for all but the softest basis, in attenuation: this share of the ray's own, and at least the second.
# A wider one lets noise bend the estimate, and a narrower one leaves heavy objects far from their anchor.
WIDTH, LEAST_WIDTH = 0.06, 0.02
# Beyond 1 / √KNEE σ above light matter the pull stops growing (pseudo-Huber): heavier matter is common.
KNEE = 4.0
# Below it, that takes much longer: this share of the offset counts. A negative coefficient soon amplifies some energy.
BELOW = 1 / 64
# The anchor's spread enters the bias as S / 2 + w S P S, with w = 1/2 for light matter and 0 for objects that vary as
# the prior does. Real ones lie between.
SPREAD_WEIGHT = 0.25
# The last step's noise is bounded at about this many times the ray's own attenuation.
REACH = 10.0
# In σ², what noise does not explain: five σ. From a step that long on, the estimate moves over to exact ML.
FAR = 25.0
# A bin weighs as its mean, or as half of its count less this if that is more, which bounds a step from far away.
CHANCE = 3.0
# Where the slopes are all but parallel, the bias correction can run away: it is over this in σ², and attenuates by over
# 1 more than the ray does. Float32 vouches for none that is so large.
MOST_CORRECTION = 100.0
# The mark of a ray that float32 leaves over with its anchor for a value, and its status as `folds.screen` gives it.
ANCHORED = 1 << 14
