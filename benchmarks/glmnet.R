# Rscript glmnet.R folder n p thresh alpha: times a path on the folder's X, y and lams.
suppressMessages(library(glmnet))
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
n <- as.integer(arguments[2])
p <- as.integer(arguments[3])
X <- if (file.exists("X.mtx")) as(readMM("X.mtx"), "CsparseMatrix") else
  matrix(readBin("X", "double", n * p), n, p, byrow = TRUE)
y <- readBin("y", "double", n)
lams <- readBin("lams", "double", 1000)
glmnet.control(fdev = 0, devmax = 1)
times <- c()
while (length(times) < 5 && sum(times) < 3) {
  start <- Sys.time()
  fit <- glmnet(X, y, "binomial", lambda = lams / n, alpha = as.numeric(arguments[5]),
                standardize = FALSE, thresh = as.numeric(arguments[4]), maxit = 1e7)
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
writeBin(as.vector(as.matrix(coef(fit))), "coef")
cat(median(times))
