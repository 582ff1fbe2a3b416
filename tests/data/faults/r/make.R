# Synthetic R files that test the reader. Run in this folder: Rscript make.R
trial <- read.csv("../files/posixct-no-zone/right.csv")
saveRDS(structure(list(id = 1:2e8, time = 1:2e8, event = 1:2e8, arm = 1:2e8), class = "data.frame",
                  row.names = c(NA, -2e8L)), "endless.rds")
odd <- transform(trial, id = as.character(seq_along(id)), time = sort(time)[rank(time, ties.method = "first")])
odd$site <- iconv(rep(c("M\u00fcnster", "Z\u00fcrich", "Z\u00e4rich"), 40), "UTF-8", "latin1")
odd$site[1:60] <- enc2utf8(odd$site[1:60])
odd$ecog <- haven::labelled_spss(c(97, 99, rep(0:1, 59)), na_range = c(97, 99))
saveRDS(odd, "ascii.rds", ascii = TRUE, version = 2)
compiled <- compiler::cmpfun(function(x) { for (i in x) if (i > 1) print(list(i, quote(a + b))); x })
model <- survival::coxph(survival::Surv(time, event) ~ arm, trial, model = TRUE)
space <- new.env(); space$self <- space
others <- list(as.raw(1:9), 1i, sum, asNamespace("stats"), setClass("A", representation(id = "numeric"))(id = 1))
save(compiled, model, space, others, odd, file = "everything.RData")

weeks <- structure(list(numerator = "week", denominator = character()), class = "symbolic_units")
saveRDS(transform(trial, time = structure(time / 30.4375, units = "Month"),
                  switch_time = structure(switch_time / 7, units = weeks)), "units.rds")
