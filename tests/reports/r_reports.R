# Rscript r_reports.R > r_reports.json: R's figures for test_reports.py, on data that MASS ships.
suppressMessages({library(MASS); library(jsonlite)})
report <- function(m) {
  terms <- drop.scope(m)
  gain <- function(s) 2 * as.numeric(logLik(m) - logLik(s))
  list(deviance = deviance(m), null_deviance = m$null.deviance, aic = AIC(m), bic = BIC(m),
       pearson_residuals = unname(residuals(m, "pearson"))[1:5],
       deviance_residuals = unname(residuals(m, "deviance"))[1:5],
       leverage = unname(hatvalues(m))[1:5], cooks_distance = unname(cooks.distance(m))[1:5],
       drop1 = I(unname(sapply(terms, function(t) gain(update(m, paste(". ~ . -", t)))))),
       intervals = if (inherits(m, "negbin")) NA else unname(suppressMessages(confint(m))))
}
control <- glm.control(1e-12, 100)
quasi <- glm(Claims ~ factor(District) + offset(log(Holders)), quasipoisson, Insurance, control = control)
cat(toJSON(digits = 9, auto_unbox = TRUE, list(
  birthwt = report(glm(low ~ age + factor(race) + lwt * smoke, binomial, birthwt, control = control)),
  snails = report(glm(cbind(Deaths, N - Deaths) ~ Species + Exposure + Temp, binomial, snails, control = control)),
  Insurance = report(glm(Claims ~ factor(District) + offset(log(Holders)), poisson, Insurance, control = control)),
  quine = report(glm.nb(Days ~ Eth + Age, quine, control = control)),
  quasi = list(table = unname(coef(summary(quasi))), intervals = unname(suppressMessages(confint(quasi))),
               drop1 = drop1(quasi, test = "Chisq")[2, 3], cook = unname(cooks.distance(quasi))[1:5])
)))
