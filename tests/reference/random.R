# Simulates grouped.csv, and fits random effects to it with glmmTMB and lme4.
source("common.R")
suppressMessages({library(glmmTMB); library(lme4)})
set.seed(2)
n <- 700
g <- sample(40, n, TRUE, seq(1, 4, length.out = 40))
h <- sample(12, n, TRUE)
part <- sample(3, n, TRUE)
a <- sample(c("A", "B", "C"), n, TRUE)
x <- round(runif(n, 0, 2), 3)
e <- round(runif(n, 0.3, 2), 2)
w <- round(runif(n, 0.5, 3), 2)
u <- rnorm(40, 0, 0.5)
eta <- 0.3 + c(A = 0, B = 0.3, C = -0.2)[a] + (0.2 + 0.3 * u[g] + rnorm(40, 0, 0.35)[g]) * x + u[g] +
  rnorm(12, 0, 0.3)[h] + rnorm(120, 0, 0.3)[3 * g + part - 3]
mu <- exp(eta)
spread_by_h <- exp(rnorm(12, 0, 0.5))[h]
trials <- sample(2:9, n, TRUE)
claims <- rpois(n, mu / 2)
write.csv(data.frame(
  g, h, part, a, x, e, w, trials, claims,
  count = rpois(n, e * mu), spread = rnbinom(n, mu = e * mu, size = 2),
  amount = round(rgamma(n, 5 / spread_by_h, 5 / spread_by_h / mu), 4), level = round(eta + rnorm(n, 0, 0.5 / sqrt(w)), 4),
  wins = rbinom(n, trials, plogis(eta - 1)), flag = rbinom(n, 1, plogis(2 * (eta - 0.6))),
  loss = round(rgamma(n, 2 * claims, 1 / spread_by_h), 4)
), "grouped.csv", row.names = FALSE, quote = FALSE)
d <- read.csv("grouped.csv")

# Each grouping's standard deviations, then its correlations.
reported <- function(blocks) {
  unlist(lapply(blocks, function(block) {
    correlation <- attr(block, "correlation")
    c(attr(block, "stddev"), correlation[lower.tri(correlation)])
  }), use.names = FALSE)
}
tmb <- function(call) {
  fit <- run(call)
  list(
    call = call, coef = unname(fixef(fit)$cond), stderr = unname(sqrt(diag(vcov(fit)$cond))),
    variances = I(reported(VarCorr(fit)$cond)), loglik = as.numeric(logLik(fit)),
    fitted = unname(head(predict(fit, type = "link"), 8)), fitted_stderr = unname(head(predict(fit, se.fit = TRUE)$se.fit, 8))
  )
}
mer <- function(call) {
  fit <- run(call)
  list(
    call = call, coef = unname(fixef(fit)), stderr = unname(sqrt(diag(as.matrix(vcov(fit))))),
    variances = I(reported(VarCorr(fit))), loglik = as.numeric(logLik(fit)), fitted = unname(head(predict(fit), 8))
  )
}
exact <- glmmTMBControl(optCtrl = list(rel.tol = 1e-14, x.tol = 1e-12, sing.tol = 1e-20, iter.max = 1000, eval.max = 2000))
close <- glmerControl("bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-9))
store(list(
  crossed = tmb("glmmTMB(count ~ a + x + offset(log(e)) + (1 | g) + (1 | h), d, poisson, control = exact)"),
  nested = tmb("glmmTMB(count ~ a + x + offset(log(e)) + (1 | g) + (1 | g:part) + (1 | h), d, poisson, control = exact)"),
  slopes = tmb("glmmTMB(count ~ a + x + offset(log(e)) + (1 + x | g) + (1 | h), d, poisson, control = exact)"),
  crossed_slopes = tmb("glmmTMB(count ~ a + x + offset(log(e)) + (1 | g:part) + (1 + x | g), d, poisson, control = exact)"),
  uncorrelated = tmb("glmmTMB(count ~ a + x + offset(log(e)) + (1 | g) + (0 + x | g), d, poisson, control = exact)"),
  weighted_counts = tmb("glmmTMB(count ~ a + x + offset(log(e)) + (1 | g), d, poisson, weights = w, control = exact)"),
  poisson_reml = tmb("glmmTMB(count ~ a + x + offset(log(e)) + (1 + x | g) + (1 | h), d, poisson, REML = TRUE, control = exact)"),
  cloglog = tmb("glmmTMB(cbind(wins, trials - wins) ~ a + x + (1 | g), d, binomial('cloglog'), control = exact)"),
  negative_binomial = tmb("glmmTMB(spread ~ a + x + offset(log(e)) + (1 | g), d, nbinom2, control = exact)"),
  gamma = tmb("glmmTMB(amount ~ a + x + (1 | g) + (1 | h), d, Gamma('log'), control = exact)"),
  gamma_double = tmb("glmmTMB(amount ~ a + x + (1 | g), d, Gamma('log'), dispformula = ~ x, control = exact)"),
  tweedie = tmb("glmmTMB(loss ~ a + x + (1 | g), d, glmmTMB::tweedie(), control = exact)"),
  weighted_normal = mer("lmer(level ~ a + x + (1 + x | g) + (1 | h), d, REML = FALSE, weights = w, control = lmerControl('bobyqa'))"),
  weighted_reml = mer("lmer(level ~ a + x + (1 + x | g) + (1 | h), d, weights = w, control = lmerControl('bobyqa'))"),
  three_points = mer("glmer(flag ~ a + x + (1 | g), d, binomial, nAGQ = 3, control = close)"),
  many_points = mer("glmer(flag ~ a + x + (1 | g), d, binomial, nAGQ = 25, control = close)")
), "random.json")
