# Rscript peers.R FOLDER: the log-likelihood that R reaches on each table there, as JSON.
suppressMessages({library(ordinal); library(pscl); library(jsonlite)})
folder <- commandArgs(TRUE)[1]
models <- fromJSON(file.path(folder, "models.json"), simplifyVector = FALSE)
reached <- function(model, data) {
  f <- as.formula(model$formula)
  fit <- switch(model$kind,
    binomial = glm(f, binomial(model$link), data, weights = w),
    ordinal = clm(update(f, ordered(.) ~ .), data = data, weights = w, link = model$link),
    do.call(if (model$kind == "hurdle") hurdle else zeroinfl, list(
      as.formula(paste(model$formula, "|", model$zero)), data, weights = data$w, dist = model$count
    ))
  )
  as.numeric(logLik(fit))
}
found <- lapply(names(models), function(seed) tryCatch(
  suppressWarnings(reached(models[[seed]], read.csv(file.path(folder, paste0(seed, ".csv"))))),
  error = function(e) NA
))
cat(toJSON(setNames(found, names(models)), auto_unbox = TRUE, digits = NA, na = "null"))
