"""From groups of answers to rewards, advantages and metrics. Nothing here knows of a model.

Read advantages.py first: it has the equations. `Referee` is the way in.

    advantages.py        rewards, baselines and advantages, as tensor operations
    rules.py, counts.py  the tables and the counts that those equations take
    referee.py           `Referee`, which joins the rest and keeps its state
    parts.py, rounds.py  the base classes of games and reward terms, and the batch that they see
    asking.py            calls a game or a term, once more for each trace that is left out
    built_in.py          the built-in games; terms.py has the built-in reward terms
    metrics.py           accuracy, entropy and the other metrics
    calibration.py       the Brier score and the calibration error
    collapse.py          the guard against collapse
    similarity.py        soft counts from a similarity, such as that of embeddings.py
    checking.py          a user's checker of right answers
    voters.py            the stored votes of a reference policy
    running_average.py   each prompt's estimates from earlier visits
    saved_state.py       game_state.json, and its migrations
    biases.py            the settings of a trainer that would bias the gradient
    mistakes.py          the objectives that are refused, or warned of
"""
