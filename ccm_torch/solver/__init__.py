"""The analytic centre of the set of covariances that fit the reports."""
