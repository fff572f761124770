"""Formula text and a data frame in; clean, labelled arrays out. The only user of patsy."""
