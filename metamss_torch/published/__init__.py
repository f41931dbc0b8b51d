"""``algorithm="published"``: the paper's search. Read `algorithm` beside the paper."""
