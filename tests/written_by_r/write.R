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
