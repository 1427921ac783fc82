# Writes from_r.json: Rscript tests/mixed/from_r.R > tests/mixed/from_r.json
suppressMessages(library(glmmTMB))
tight <- glmmTMBControl(optCtrl = list(rel.tol = 1e-13, iter.max = 1000, eval.max = 1000))
described <- function(package, name, formula, family) {
  data <- get(data(list = name, package = package))
  fit <- suppressWarnings(glmmTMB(
    as.formula(formula), data, switch(family, negative_binomial = nbinom2, family), control = tight
  ))
  rows <- predict(fit, data[1:12, ], se.fit = TRUE)
  list(
    package = package, name = name, formula = formula, family = family,
    coef = unname(fixef(fit)$cond), errors = unname(sqrt(diag(vcov(fit)$cond))),
    log_likelihood = c(logLik(fit)), aic = AIC(fit), r = sigma(fit),
    covs = lapply(VarCorr(fit)$cond, c), eta = rows$fit, eta_errors = rows$se.fit
  )
}
by_nodes <- lme4::glmer(y ~ trt + week + (1 | ID), MASS::bacteria, binomial, nAGQ = 20)
cat(jsonlite::toJSON(digits = 9, auto_unbox = TRUE, list(
  bacteria = described("MASS", "bacteria", "y ~ trt + week + (1 | ID)", "binomial"),
  slopes = described("MASS", "epil", "y ~ lbase + trt + period + (period | subject)", "poisson"),
  nested = described(
    "lme4", "Arabidopsis", "total.fruits ~ nutrient + amd + (1 | popu/gen) + (1 | status)",
    "negative_binomial"
  ),
  quadrature = list(coef = unname(lme4::fixef(by_nodes)), log_likelihood = c(logLik(by_nodes)))
)), "\n")
