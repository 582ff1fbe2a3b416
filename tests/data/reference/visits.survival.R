# Writes visits.survival.json. Run it in this folder, with ivsw on the path.
library(survival)
rows <- read.csv("visits.csv")
last <- rows[!duplicated(rows$id, fromLast = TRUE), ]
tested <- function(fit) {
  found <- cox.zph(fit)$table
  sprintf("[%.10g, %.10g]", found[1, "chisq"], found["GLOBAL", "chisq"])
}
exported <- function(method) {
  writeLines(c(
    "data: {synthetic: true}",
    "ipcw: {covariates: [marker, risk], stabilise: [risk]}",
    "msm: {covariates: [marker, risk], stabilise: [risk]}"
  ), spec <- tempfile(fileext = ".yaml"))
  system2("ivsw", c("export", "visits.csv", "-c", spec, "--method", method, "-o", out <- tempfile()))
  read.csv(file.path(out, "rows.csv"))
}
ipcw <- exported("ipcw")
stretched <- exported("rpsftm")
zph <- c(
  adjusted = tested(coxph(Surv(time, event) ~ arm + risk, last)),
  stratified = tested(coxph(Surv(time, event) ~ arm + strata(risk), last)),
  ipcw = tested(coxph(Surv(start, stop, event) ~ experimental + risk, ipcw, weights = weight, robust = FALSE)),
  rpsftm = tested(coxph(Surv(time, event) ~ experimental, stretched))
)
after <- subset(last, arm == 0 & progression_time < time)
after$switched <- !is.na(after$switch_time) & after$switch_time < after$time
aic <- sapply(c("weibull", "exponential", "lognormal", "loglogistic"), function(name) {
  sprintf("%.10g", AIC(survreg(Surv(time - progression_time, event) ~ switched + risk, after, dist = name)))
})
members <- function(x) paste0("{", paste0('"', names(x), '": ', x, collapse = ", "), "}")
version <- sprintf('"%s"', packageVersion("survival"))
writeLines(members(c(survival = version, zph = members(zph), aic = members(aic))), "visits.survival.json")
