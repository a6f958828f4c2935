# Each level's random effects by lme4, and tails above a threshold by evd, on grouped.csv.
source("common.R")
suppressMessages({library(lme4); library(evd)})
d <- read.csv("grouped.csv")

# For each grouping, the first levels' modes and conditional standard deviations, by effect.
by_level <- function(call) {
  found <- as.data.frame(ranef(run(call), condVar = TRUE))
  groupings <- lapply(split(found, found$grpvar), function(rows) {
    lapply(split(rows, rows$term, drop = TRUE), function(x) {
      with(head(x, 6), list(level = as.character(grp), mode = condval, sd = condsd))
    })
  })
  list(call = call, groupings = groupings)
}
above <- function(call) {
  fit <- run(call)
  list(call = call, coef = unname(fit$estimate), stderr = unname(fit$std.err), loglik = -fit$deviance / 2)
}
linear <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
close <- glmerControl("bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-9))
exact <- list(reltol = 1e-15, maxit = 5000)
store(list(
  slopes = by_level("lmer(level ~ a + x + (1 + x | g) + (1 | h), d, REML = FALSE, weights = w, control = linear)"),
  restricted = by_level("lmer(level ~ a + x + (1 | g), d, weights = w, control = linear)"),
  nested = by_level("glmer(count ~ a + x + offset(log(e)) + (1 | g) + (1 | g:part) + (1 | h), d, poisson, control = close)"),
  heavy = above("fpot(d$amount, 2, start = list(scale = 2, shape = 0.2), method = 'Nelder-Mead', control = exact)"),
  bounded = above("fpot(d$level, 1, start = list(scale = 0.8, shape = -0.1), method = 'Nelder-Mead', control = exact)")
), "levels_and_tails.json")
