# Writes survival.json from R's survival package. From the project's root:
#   Rscript tests/reference/survival.R > tests/reference/survival.json
library(survival)
colon <- read.csv("curemodels/datasets/colon.csv")
show <- function(name, x, end = ",") cat(sprintf('"%s": [%s]%s\n', name, paste(sprintf("%.12g", x), collapse = ", "), end))
formula <- Surv(time, status) ~ rx + age + node4
exact <- coxph.control(eps = 1e-11)

cat(sprintf('{\n"source": "R survival %s, through survival.R",\n', packageVersion("survival")))
fit <- coxph(formula, colon, ties = "breslow", robust = TRUE, control = exact)
show("robust_se", sqrt(diag(fit$var)))
show("martingale", residuals(fit)[1:5])
show("deviance", residuals(fit, "deviance")[1:5])
show("concordance", concordance(fit)$concordance)
fit <- coxph(formula, colon, ties = "breslow", cluster = id %% 50, control = exact)
show("cluster_se", sqrt(diag(fit$var)))

fit <- coxph(formula, colon, ties = "breslow", control = exact)
curve <- summary(survfit(fit, data.frame(rx = "Obs", age = 60, node4 = 1)), times = c(365, 1825))
show("cox_survival", curve$surv)
show("cox_survival_se", curve$std.err)

near <- transform(subset(colon, abs(age - 55) < 10), w = 1 - ((age - 55) / 10)^2)
curve <- summary(survfit(Surv(time, status) ~ 1, near, weights = w, robust = TRUE, id = id), times = c(365, 1825))
show("beran_survival", curve$surv)
show("beran_se", curve$std.err)
show("km_rmst", summary(survfit(Surv(time, status) ~ 1, colon), rmean = 1825)$table[c("rmean", "se(rmean)")], "")
cat("}\n")
