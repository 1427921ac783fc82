# Rscript on_mixed.R > on_mixed.json: reports of lme4, glmmTMB, ordinal and emmeans, with their data.
# cbpp ships with lme4 (Lesnoff et al. 2004), wine with ordinal (Randall 1989), epil with MASS
# (Thall & Vail 1990) and bioChemists with pscl (Long 1990).
suppressMessages({library(lme4); library(glmmTMB); library(ordinal); library(emmeans); library(jsonlite)})
data(wine); data(epil, package = "MASS"); data(bioChemists, package = "pscl")
means <- function(grid) { s <- as.data.frame(grid); list(estimate = s[[which(names(s) == "SE") - 1]], std_error = s$SE) }
tight <- glmerControl(tolPwrss = 1e-12, optimizer = "bobyqa")

herds <- glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial, control = tight)
epil$visit <- (epil$period - 2.5) / 5
seizures <- glmmTMB(y ~ lbase + trt + visit + (visit | subject), epil, family = poisson)
slopes <- glmer(y ~ lbase + trt + visit + (visit | subject), epil, poisson, control = tight)
inflated <- glmmTMB(y ~ lbase + trt + (1 | subject), epil, ziformula = ~lbase, family = poisson)
ratings <- clmm(rating ~ temp + contact + (1 | judge), data = wine)
fixed <- clm(rating ~ temp + contact, data = wine)
articles <- glm(art ~ fem * mar + kid5 + ment, poisson, bioChemists)
hurdle <- glmmTMB(art ~ fem + kid5 + ment, bioChemists, ziformula = ~ kid5 + mar, family = truncated_nbinom2)

cat(toJSON(list(
  data = list(
    cbpp = cbpp, wine = transform(wine, rating = as.integer(rating))[c("rating", "temp", "contact", "judge")],
    epil = epil[c("y", "lbase", "trt", "visit", "subject")], articles = bioChemists[c("art", "fem", "mar", "kid5", "ment")]
  ),
  herds = list(
    drop1 = drop1(herds, test = "Chisq")$LRT[2], profile = unname(confint(herds, quiet = TRUE)),
    leverage = unname(suppressWarnings(hatvalues(herds))), pearson = unname(residuals(herds, "pearson")),
    means = means(emmeans(herds, "period", type = "response")), pairs = means(pairs(emmeans(herds, "period")))
  ),
  seizures = list(drop1 = drop1(seizures, test = "Chisq")$LRT[-1], profile = unname(confint(slopes, quiet = TRUE))),
  inflated = list(
    log_likelihood = c(logLik(inflated)), coef = unname(unlist(fixef(inflated))),
    std_errors = unname(sqrt(diag(vcov(inflated, full = TRUE))))[1:5],
    predictions = lapply(predict(inflated, epil[c(1, 100), ], type = "response", se.fit = TRUE), unname)
  ),
  ratings = list(
    log_likelihood = c(logLik(ratings)), coef = unname(coef(ratings)), drop1 = drop1(ratings, test = "Chisq")$LRT[-1],
    profile = unname(confint(fixed)), means = means(emmeans(fixed, ~ temp | rating, mode = "prob"))
  ),
  articles = list(
    means = means(emmeans(articles, ~ fem | mar, type = "response")),
    pairs = means(suppressMessages(pairs(emmeans(articles, "fem"))))
  ),
  hurdle = list(log_likelihood = c(logLik(hurdle)), means = means(emmeans(hurdle, "fem", component = "response")))
), digits = 8, auto_unbox = TRUE, dataframe = "columns"))
