"""The model of docs/model.md: a Gaussian channel, a few hypotheses, and one likelihood."""
