"""What each figure shows, by the name of its file."""

from ivsw_cli.results.documents import Findings

CAPTIONS = {
    "survival": "Kaplan-Meier curves by randomised arm, with pointwise intervals. Switching is ignored.",
    "time_to_switch": "The share of each arm who had switched by each time: the cumulative incidence, with the event "
    "competing. The numbers beneath are those who could still switch.",
    "effect": "The cumulative hazard under always treating minus that under never treating. The uniform band, "
    "which starts at the tenth event, is meant to hold the whole true curve at once.",
    "test_process": "The observed process of each test among paths resampled under its null hypothesis. "
    "The test asks whether the observed one strays further from zero than they do.",
    "instrument_strength": "The share on the experimental treatment among those at risk. The estimator divides "
    "by the gap between the arms, so it needs the gap to stay clear of zero.",
    "adjusted_survival": "Estimated survival had everyone stayed on one treatment, with pointwise intervals, over "
    "the observed Kaplan-Meier curves. Noise can make an estimate rise, so its isotonic fit is drawn too.",
    "control_survival": "The control arm's survival under each method. A curve stops where its method does.",
    "robust_z": "The robust score statistic. The estimate is where it crosses zero, and the interval is where it "
    "lies in the shaded strip.",
    "comparators": "Each method's estimate and interval. Ratios and differences are different measures, on "
    "separate axes.",
    "sensitivity_primary_direct_effect": "The primary estimate and the time gained, less a direct effect of "
    "assignment of each size.",
    "sensitivity_primary_switcher_effect": "The primary estimate and the time gained, if control patients "
    "who switch got a multiple of the effect.",
    "sensitivity_primary_tau": "The primary estimate, had the analysis ended at each time, and the time "
    "gained by the horizon or by that end, if it is earlier.",
    "sensitivity_direct_effect": "The robust effect, if assignment had a direct effect of each size on the hazard. "
    "Any outline is the joint confidence region, with both effects estimated.",
    "sensitivity_switcher_effect": "The robust effect, if control patients who switch got a multiple of it.",
    "sensitivity_tau": "Both constant effects, had the analysis ended at each time. The SCSM's is drawn only while "
    "the instrument supports it.",
}


def captions(findings: Findings) -> dict[str, str]:
    return CAPTIONS | {chart.name: chart.caption for own in findings.exhibits.values() for chart in own.charts}
