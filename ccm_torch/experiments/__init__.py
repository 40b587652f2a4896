"""The paper's figures and ours. Each module declares a study and its plot."""
