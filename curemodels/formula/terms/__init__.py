"""The text of a formula, its terms, and their values on clean columns.

``Surv(time, status) ~ rx * log(age) | node4`` passes through these modules in turn:

    syntax      cuts the text at ~ and |, into the response and two *sides*
    algebra     expands a side into *terms*: rx, log(age) and rx:log(age)
    parts       gives the terms to the latency, the incidence, the offsets and the strata
    expression  evaluates each *expression* that a term multiplies: rx and log(age)
    design      codes their values as the columns of a design matrix

To *learn* an expression is to evaluate it on the rows of the fit and keep what new rows will need,
such as a spline's knots or the mean in ``I(age - age.mean())``. The other modules serve
`expression`:

    steps       splits an expression into single operations, so that each can be inspected
    functions   has what a formula may call without an import, such as ns() and strata()
    random      reads (1|g), and gives it a column for each level
    smooth      has the basis and the penalty of s()
    summaries   keeps means, quantiles and the like in a form that can be saved
    probes      evaluates it on parts of the data, to see whether rows affect each other
    gaps        finds the rows that it loses to missing values
    dates       finds dates written as integers, and times that are in days
    pitfalls    refuses R and Python idioms that would silently mean something else
"""
