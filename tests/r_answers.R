# Prints tests/r_answers.json: Rscript tests/r_answers.R > tests/r_answers.json
suppressMessages({library(MASS); library(nnet); library(sandwich); library(glmnet)})
tight <- glm.control(epsilon = 1e-13, maxit = 200)
numbers <- function(x) paste0("[", paste(sprintf("%.10g", x), collapse = ", "), "]")
entry <- function(name, ...) {
  fields <- list(...)
  body <- paste0('    "', names(fields), '": ', sapply(fields, numbers), collapse = ",\n")
  paste0('  "', name, '": {\n', body, "\n  }")
}
errors <- function(covariance) sqrt(diag(covariance))
birth <- glm(low ~ age + lwt + smoke + ptl + ht + ui, binomial, birthwt, control = tight)
girls <- glm(cbind(Menarche, Total - Menarche) ~ Age, binomial, menarche, control = tight)
absence <- glm.nb(Days ~ Eth + Sex + Lrn, quine, control = tight)
homes <- multinom(Sat ~ Infl + Cont, housing, weights = Freq, reltol = 1e-16, trace = FALSE)
pima <- glmnet(as.matrix(Pima.tr[1:7]), Pima.tr$type, "binomial", alpha = 0.7, lambda = 0.05, thresh = 1e-16)
diabetes <- function(...) glmnet(as.matrix(Pima.tr[1:7]), Pima.tr$type, "binomial", thresh = 1e-16, ...)
bounded <- diabetes(lambda = 0.005, lower.limits = 0, upper.limits = 0.5)
relaxed <- glmnet(as.matrix(Pima.tr[1:7]), Pima.tr$type, "binomial", thresh = 1e-16, lambda = c(0.1, 0.05), relax = TRUE)
glass <- glmnet(as.matrix(fgl[1:9]), fgl$type, "multinomial", lambda = 0.05, type.multinomial = "grouped", thresh = 1e-18)
cat("{\n", paste(
  entry("birthwt", coef = coef(birth), errors = errors(vcov(birth)), sandwich = errors(sandwich(birth)),
        clustered = errors(vcovCL(birth, birthwt$age, type = "HC0")),
        p = coef(summary(birth))[, 4], log_likelihood = logLik(birth), aic = AIC(birth)),
  entry("menarche", coef = coef(girls), errors = errors(vcov(girls)), log_likelihood = logLik(girls)),
  entry("quine", coef = coef(absence), r = absence$theta, r_error = absence$SE.theta, aic = AIC(absence)),
  entry("housing", coef = t(coef(homes)), errors = errors(vcov(homes)), aic = AIC(homes)),
  entry("pima", coef = as.vector(coef(pima)), bounded = as.vector(coef(bounded)),
        relaxed = as.vector(coef(relaxed, s = 0.05, gamma = 0.25))),
  entry("fgl", coef = t(sapply(coef(glass), as.vector)[-1, ])),
  sep = ",\n"), "\n}\n", sep = "")
