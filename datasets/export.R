# Export the shipped data sets. From the project's root: Rscript datasets/export.R
# It needs Debian's r-cran-survival and r-cran-boot.

save <- function(frame, name) {
  write.csv(frame, file.path("curemodels", "datasets", paste0(name, ".csv")),
            row.names = FALSE, na = "")
}

recurrence <- subset(survival::colon, etype == 1)
save(recurrence[c("id", "time", "status", "rx", "sex", "age", "obstruct", "perfor", "adhere",
                  "nodes", "differ", "extent", "surg", "node4")], "colon")
save(subset(survival::colon, etype == 2)[c("id", "time", "status")], "colon_deaths")
save(survival::gbsg, "gbsg")
save(survival::stanford2, "stanford2")
save(boot::melanoma, "melanoma")
