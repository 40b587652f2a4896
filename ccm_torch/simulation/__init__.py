"""One block of trials: the true channel, the UE, the loop and the scores."""
