# Prints the numbers in test_direct.py, by survey 4.1.1.
library(survey)
options(survey.lonely.psu = "adjust", digits = 9, width = 120)
i <- 0:119
people <- data.frame(s = i %/% 40, c = i %/% 8 %% 5, g = i %% 3, h = i %% 2, w = 1 + i %% 7,
                     y = as.numeric((i * i + i %/% 8) %% 11 < 4))

show <- function(name, table, ids = ~c, by = ~g) {
  design <- svydesign(ids = ids, strata = ~s, weights = ~w, data = table, nest = TRUE)
  design <- subset(design, !is.na(y) & !is.na(g))
  row <- function(formula, design, ...) {
    share <- svyciprop(formula, design, method = "xlogit")
    c(share, SE(share), confint(share), degf(design))
  }
  areas <- interaction(model.frame(by, design$variables), lex.order = TRUE)
  cat(name, "\n")
  print(unname(t(sapply(levels(areas), function(area) row(~y, design[areas == area, ])))))
}
show("whole", people)
show("silent clusters", transform(people, y = ifelse(c == 1 & s < 2, NA, y)))
show("no area", transform(people, g = ifelse(c == 1 & s < 2, NA, g)))
show("zero weights", transform(people, w = ifelse(c == 1 & s < 2, 0, w)))
show("no clusters", transform(people, y = ifelse(c == 1 & s < 2, NA, y)), ids = ~1)
show("lone cluster", transform(people, c = ifelse(s == 2, 0, c)))
show("two columns", people, by = ~g + h)
