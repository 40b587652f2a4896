"""The paper's method: the analytic centre, and pilots that cut through it."""
