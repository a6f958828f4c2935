# Writes categories.csv and categories.json. Run it in this folder: Rscript categories.R
source("common.R")
suppressMessages(library(ordinal))
library(nnet)
set.seed(1)
n <- 600
d <- data.frame(g = sample(30, n, TRUE), a = sample(c("A", "B", "C"), n, TRUE), x = round(rnorm(n), 3), k = sample(3, n, TRUE))
latent <- with(d, 0.8 * x + 0.6 * (a == "B") + rnorm(30, 0, 0.8)[g] + rlogis(n))
d$rating <- findInterval(latent, c(-1, 0.2, 1.5)) + 1
utility <- with(d, cbind(0, 0.3 + 0.7 * x, -0.2 + 0.9 * (a == "C"), -0.5 * x)) - log(-log(runif(4 * n)))
d$tier <- c("basic", "gold", "plus", "top")[max.col(utility)]
write.csv(d, "categories.csv", row.names = FALSE, quote = FALSE)
d <- transform(d, g = factor(g), rating = ordered(rating), tier = factor(tier))

ordinal_case <- function(call) {
  fit <- run(call)
  table <- coef(summary(fit))
  list(call = call, estimate = table[, 1], stderr = table[, 2], loglik = c(logLik(fit)), sd = unlist(fit$ST))
}
multinomial <- "multinom(tier ~ a + x, d, Hess = TRUE, reltol = 1e-16, maxit = 1000, trace = FALSE)"
fit <- run(multinomial)
without_a <- update(fit, . ~ x)
store(list(
  logit = ordinal_case("clm(rating ~ a + x, data = d)"),
  probit = ordinal_case("clm(rating ~ a + x, data = d, link = 'probit')"),
  weighted = ordinal_case("clm(rating ~ a + x, data = d, weights = k)"),
  mixed = ordinal_case("clmm(rating ~ a + x + (1 | g), data = d, nAGQ = 15, control = clmm.control(method = 'ucminf', grtol = 1e-9))"),
  multinomial = list(
    call = multinomial, estimate = c(t(coef(fit))), stderr = c(t(summary(fit)$standard.errors)),
    loglik = c(logLik(fit)), chances = fitted(fit)[1:3, ], statistic_of_a = deviance(without_a) - deviance(fit)
  )
), "categories.json")
