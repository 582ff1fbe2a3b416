# Writes same_trial.survival.json. Run it in this folder.
library(survival)
d <- read.csv("adam/same_trial.csv")
d$switched <- !is.na(d$switch_time) & d$switch_time < d$time
d$own <- ifelse(d$switched, d$switch_time, d$time)
spells <- rbind(
  with(d, data.frame(start = 0, stop = own, event = event * !switched, treated = arm)),
  with(d[d$switched, ], data.frame(start = own, stop = time, event = event, treated = 1 - arm))
)
ratio <- function(formula, data) unname(exp(coef(coxph(formula, data, control = coxph.control(eps = 1e-11)))))
found <- c(
  "itt" = ratio(Surv(time, event) ~ arm, d),
  "exclude-switchers" = ratio(Surv(time, event) ~ arm, d[!d$switched, ]),
  "censor-at-switch" = ratio(Surv(own, event & !switched) ~ arm, d),
  "as-treated" = ratio(Surv(start, stop, event) ~ treated, spells[spells$start < spells$stop, ]),
  "log-rank" = survdiff(Surv(time, event) ~ arm, d)$chisq
)
members <- c(sprintf('"software": "survival %s"', packageVersion("survival")), sprintf('"%s": %.12g', names(found), found))
writeLines(paste0("{", paste(members, collapse = ", "), "}"), "same_trial.survival.json")
