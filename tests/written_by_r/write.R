# Writes the files beside it, which no Python library can: Rscript write.R
library(haven)
days <- c("2024-04-03", "2024-04-25", "2024-04-03", "2024-04-25")
codes <- c(never = 1, sometimes = 2, often = 3, always = 4)
study <- data.frame(subject = c("007", "007", "7", "7"), time = as.Date(days))

study$response <- factor(c(3, 1, NA, 2), codes, names(codes), ordered = TRUE)
other <- data.frame(a = 1)
save(study, other, file = "factor.RData")

study$response <- c(3, 1, tagged_na("A"), 2)
write_sas(study, "coded.sas7bdat")

study$response <- labelled_spss(c(3, 1, 5, 2), c(codes, "was away" = 5), na_range = c(5, 9))
study$time <- as.POSIXct(days, tz = "Europe/Paris")
saveRDS(tibble::as_tibble(study), "labelled.rds", compress = "xz")

# Three subjects on two days, with a column of each class that R and its usual packages have.
visits <- data.frame(subject = rep(1:3, each = 2), time = c(0, 1), response = c(0, 1, 1, 1, 0, 0))
shown <- rep(c("2023-10-28 21:00:00", "2023-10-29 21:00:00"), 3)
columns <- visits
columns$scaled <- scale(c(40, 40, 50, 50, 60, 60))
columns$scores <- cbind(low = 1:6, high = c(6, 1, 3, 2, 9, 4))
columns$unnamed <- matrix(c(1:6, 2, 7, 1, 8, 2, 8), 6)
columns$nested <- data.frame(age = c(40, 40, 50, 50, 60, 60), day = as.Date(shown))
columns$singles <- list(0, 1, NULL, 1, 0, 0)
columns$lists <- list(1:2, "a", NULL, mean, globalenv(), list())
columns$cube <- array(1:24, c(6, 2, 2))
columns$bytes <- as.raw(1:6)
columns$complex <- 1:6 * 1i
columns$broken_down <- as.POSIXlt(shown, tz = "Europe/Paris")
columns$repeated_hour <- as.POSIXlt(as.POSIXct("2023-10-29 00:30", "UTC") + 3600 * visits$time, "Europe/Paris")
Sys.setenv(TZ = "America/Chicago")
columns$wall_clock <- strptime(shown, "%Y-%m-%d %H:%M:%S")
columns$local <- as.POSIXct(shown)
columns$odd_zone <- structure(columns$local, tzone = "UTC+5")
columns$endless <- as.Date(shown) + c(0, 0, 0, Inf, -Inf, 1e9)
columns$long_id <- bit64::as.integer64("9007199254740992") + visits$subject
columns$long_response <- bit64::as.integer64(c(0, 1, NA, 1, 0, 0))
columns$printed <- as.character(c(1e5, 1e5, 0.1 + 0.2, 0.3, 123456, 123456))
columns$counted <- as.character(100000L * visits$subject)
columns$sorted <- sort(visits$subject + 0.5)
columns$accented <- iconv(rep(c("Zo\u00eb", "a b?\\", "\u00c5sa"), each = 2), "UTF-8", "latin1")
columns$flag <- c(FALSE, TRUE, NA, TRUE, FALSE, FALSE)
hours <- 30 * visits$time
columns$difftime <- as.difftime(hours, units = "hours")
columns$hms <- hms::hms(hours = hours)
columns$duration <- lubridate::dhours(hours)
columns$period <- lubridate::hours(hours)
columns$months <- months(visits$subject)
columns$itime <- data.table::as.ITime(shown) + 3600L * as.integer(visits$time)
columns$idate <- data.table::as.IDate(shown)
columns$chron <- chron::chron(as.numeric(as.Date(shown)))
saveRDS(columns, "columns.rds", compress = "zstd")
saveRDS(columns, "columns-ascii.rds", ascii = TRUE, version = 2)

# The frame comes last, behind an object of each of R's types.
odd <- list(
  compiled = compiler::cmpfun(function(x, ...) for (k in x) if (k > 1) sum(k, x[-1]) else structure(k ~ x)),
  builtin = c(sum, `if`), call = quote(a[, 1]), expression = expression(1 + 2), bytes = as.raw(0:255),
  spaces = c(.BaseNamespaceEnv, asNamespace("stats"), as.environment("package:stats"), emptyenv(), baseenv()),
  promised = (function(x, ...) environment())(1 + 1, 2), pointer = data.table::data.table(a = 1)[0],
  weak = rlang::new_weakref(globalenv()), s4 = setClass("Id", list(id = "numeric"))(id = 1),
  table = table(visits$time, visits$response), endless = 1:1e10,
  deep = Reduce(function(a, b) call("+", a, b), 1:1500), long = as.pairlist(rep(0, 1500)),
  model = lm(response ~ time, visits), results = list(copy = visits, later = data.frame(id = 1, day = 1:2, y = 0:1))
)
odd$visits <- nlme::groupedData(response ~ time | subject, visits, order.groups = FALSE)
suppressWarnings(save(list = names(odd), envir = list2env(odd), file = "workspace.RData", compress = "xz"))
saveRDS(list(data.table::as.data.table(visits)), "table.rds", compress = "bzip2")
file <- file("native.rds", "wb")
invisible(serialize(dplyr::group_by(visits, subject), file, xdr = FALSE))
close(file)
