"""Turn the text of a formula into a design matrix.

A formula is a sum of terms, and a term is a product of factors. A factor is one Python expression,
such as `x` or `log(x)`, as in patsy. The work has four steps:

1. `parse` expands the text into terms.
2. `factor` decides which names in each factor are columns, and `formula` collects the results.
3. `evaluate` computes each factor on the data and checks its values.
4. `building` multiplies the factors into the columns of a `DesignMatrix`.

patsy runs once for each formula. The models then work on plain arrays.
"""
