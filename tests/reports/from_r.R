# Writes from_r.json: Rscript tests/reports/from_r.R > tests/reports/from_r.json
library(sandwich)
births <- MASS::birthwt
births$ward <- seq_len(nrow(births)) %% 12
m <- glm(low ~ lwt + factor(race) + smoke, binomial, births, control = list(epsilon = 1e-14))
crossed <- update(m, low ~ lwt + factor(race) * smoke)
errors <- function(v) unname(sqrt(diag(v)))
pairs_by <- function(adjust) {
  found <- summary(pairs(emmeans::emmeans(m, "race"), adjust = adjust), infer = TRUE)
  list(estimate = found$estimate, p_value = found$p.value, lower = found$asymp.LCL)
}
terms <- car::Anova(crossed, type = 3, test.statistic = "Wald")
cat(jsonlite::toJSON(digits = 9, list(
  corrected = sapply(paste0("HC", 0:3), function(t) errors(vcovHC(m, t)), simplify = FALSE),
  clustered = errors(vcovCL(m, ~ward, type = "HC1")),
  two_way = sapply(c("HC0", "HC1"), simplify = FALSE, function(t) {
    errors(vcovCL(m, ~ ward + age, type = t))
  }),
  pairs = sapply(c("tukey", "holm", "bonferroni", "none"), pairs_by, simplify = FALSE),
  terms = list(statistic = terms$Chisq[-1], df = terms$Df[-1]),
  sequential = anova(crossed)$Deviance[-1]
)), "\n")
