# Fits the rows that are not held out, and prints: the clock at the fit's end, the chains' seconds,
# the largest R-hat, and the mean log score of the held-out rows.
suppressMessages(library(brms))
rows <- read.csv("rows.csv")
is_binary <- max(rows$level) == 1
rows$y <- if (is_binary) rows$level else rows$level + 1
rows$visit <- factor(rows$time)
rows$t <- as.numeric(scale(rows$time))
trend <- if (nlevels(rows$visit) <= 7) "visit" else "s(t, k = 10)"
formula <- as.formula(paste("y ~", trend, "+ (1 + t | subject)"))
held <- rows[rows$held == 1, ]

compiled <- brm(
  formula, rows[rows$held == 0, ], if (is_binary) bernoulli() else cumulative(),
  prior = prior(normal(0, 5), class = b), chains = 0, silent = 2
)
started <- as.numeric(Sys.time())
fit <- update(compiled, chains = 4, cores = parallel::detectCores(), seed = 1, refresh = 0, recompile = FALSE)
ended <- as.numeric(Sys.time())

draws <- posterior_epred(fit, held, allow_new_levels = TRUE, sample_new_levels = "gaussian")
chance <- colMeans(draws)
chance <- if (is_binary) cbind(1 - chance, chance) else chance
scores <- log(chance[cbind(seq_len(nrow(held)), held$level + 1)])
cat(sprintf("\n[%.3f, %.3f, %.4f, %.5f]\n", ended, ended - started, max(rhat(fit), na.rm = TRUE), mean(scores)))
