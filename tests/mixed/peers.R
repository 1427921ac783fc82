# Fit each model of a JSON file by glmmTMB and lme4, and write their parameters.
# Rscript peers.R MODELS.json ANSWERS.json
suppressMessages({library(glmmTMB); library(lme4); library(jsonlite)})
files <- commandArgs(TRUE)

quietly <- function(fit) tryCatch(suppressMessages(suppressWarnings(fit)), error = function(e) NULL)
plain <- function(covs) lapply(covs, function(cov) matrix(cov, nrow(cov)))

answers <- lapply(fromJSON(files[1], simplifyDataFrame = FALSE), function(model) {
  data <- as.data.frame(model$data)
  formula <- as.formula(model$formula)
  family <- switch(model$family, binomial = binomial, poisson = poisson, nbinom2)
  Filter(Negate(is.null), list(
    glmmTMB = quietly({
      fit <- glmmTMB(formula, data, family, weights = w, se = FALSE)
      list(beta = fixef(fit)$cond, covs = plain(VarCorr(fit)$cond), r = sigma(fit))
    }),
    lme4 = if (model$family != "negative_binomial") quietly({
      fit <- glmer(formula, data, family, weights = w, control = glmerControl(calc.derivs = FALSE))
      list(beta = fixef(fit), covs = plain(VarCorr(fit)))
    })
  ))
})
write_json(answers, files[2], digits = NA, auto_unbox = TRUE)
