"""The changes that `mutants.py` makes to the package, each with the verdicts that it must turn."""

import re
from typing import NamedTuple

ROW = re.compile(r"^\| (.+?): \*\*(.+?)\*\* \|", re.MULTILINE)


def stored_verdicts(cell):
    """The verdict on each item in the tables that a cell of the report has stored."""
    outputs = cell.get("outputs", [])
    texts = (output.get("data", {}).get("text/markdown", "") for output in outputs)
    return dict(ROW.findall("\n".join(texts)))


class Mutant(NamedTuple):
    name: str
    file: str
    old: str
    new: str
    items: list[str]

    def apply(self, source: str) -> str:
        if (count := source.count(self.old)) != 1:
            raise ValueError(
                f"{self.name}: ssa/{self.file} has {self.old!r} {count} times, not once"
            )
        return source.replace(self.old, self.new)


MUTANTS = [
    # The prediction, and the propositions.
    Mutant(
        "x'' gets the noise of x'",
        "selection/prediction.py",
        "outcome, u, plant_noise",
        "outcome, u, plan_noise",
        ["Sample averages"],
    ),
    Mutant(
        "the controller sees x''",
        "selection/prediction.py",
        "u, memory = stage.controller(plan,",
        "u, memory = stage.controller(outcome,",
        ["Sample averages"],
    ),
    Mutant(
        "the cost is charged to x'",
        "selection/prediction.py",
        "cost = stage.cost(outcome",
        "cost = stage.cost(plan",
        ["Sample averages"],
    ),
    Mutant(
        "the constraint is tested on x'",
        "selection/prediction.py",
        "broken(outcome, u, following)",
        "broken(outcome, u, plan)",
        ["Sample averages"],
    ),
    Mutant(
        "x' has no noise",
        "selection/prediction.py",
        "plan = plan_noise.draw",
        "plan = 0 * plan_noise.draw",
        ["Sample averages"],
    ),
    Mutant(
        "the belief is a tenth narrower",
        "selection/prediction.py",
        "starts = situation",
        "starts = 0.9 * situation",
        ["Sample averages"],
    ),
    Mutant(
        "the input's bound is a tenth wider",
        "_engine/step.py",
        "(0, u)",
        "(0, u / 1.1)",
        ["Sample averages"],
    ),
    Mutant(
        "the candidate leaks into x''",
        "selection/prediction.py",
        "None], starts,",
        "None], starts + 0.01 * candidates.T[:, :, None, None],",
        ["Regularity"],
    ),
    Mutant(
        "costs within 2% are tied",
        "_engine/job.py",
        "TIE = 1e-11",
        "TIE = 0.02",
        ["Proposition 1"],
    ),
    Mutant(
        "the last candidate is overlooked",
        "selection/particle.py",
        "else tally.best()",
        "else Tally(*(part[:-1] for part in tally[:3])).best()",
        ["Proposition 1"],
    ),
    Mutant(
        "the plant's noise is a tenth weaker",
        "selection/prediction.py",
        "(plan, plant), NOTHING",
        "(plan, 0.9 * plant), NOTHING",
        ["Proposition 2"],
    ),
    Mutant(
        "the terminal cost is 5% low",
        "selection/prediction.py",
        "return stage.terminal_cost",
        "return 0.95 * stage.terminal_cost",
        ["Proposition 3"],
    ),
    # The number of samples, and the work.
    Mutant(
        "Hoeffding's exponent is a tenth larger",
        "bounds.py",
        "exp(-2 * samples",
        "exp(-2.2 * samples",
        ["Lemma 1"],
    ),
    Mutant(
        "delta has no union over candidates",
        "bounds.py",
        "candidates * math.exp",
        "math.exp",
        ["Theorem 1"],
    ),
    Mutant(
        "M has no union over candidates",
        "bounds.py",
        "math.log(candidates) - ",
        "-",
        ["Theorem 1", "$M = 135$"],
    ),
    Mutant(
        "M is 2% low",
        "bounds.py",
        "size = exponent / 2",
        "size = 0.98 * exponent / 2",
        ["$M = 135$"],
    ),
    Mutant(
        "the test at alpha allows one more",
        "bounds.py",
        "return math.floor(",
        "return 1 + math.floor(",
        ["Theorem 1"],
    ),
    Mutant(
        "the test at alpha allows one fewer",
        "bounds.py",
        "return math.floor(",
        "return -1 + math.floor(",
        ["Theorem 1"],
    ),
    Mutant(
        "the test is at epsilon",
        "selection/sampled_test.py",
        "in alphas[:constraints]",
        "in risks[:constraints]",
        ["Theorem 1", "Optimality"],
    ),
    Mutant(
        "M grows like the root of L",
        "bounds.py",
        "math.log(candidates) - ",
        "candidates**0.5 - ",
        ["Complexity"],
    ),
    Mutant(
        "samples depend on the other candidates",
        "selection/prediction.py",
        "1 if shared else C",
        "C",
        ["Parallelism"],
    ),
    # The linear case.
    Mutant(
        "K is off in its last digit",
        "examples/_converter.py",
        "-0.2409",
        "-0.2408",
        ["The gain $K$"],
    ),
    Mutant(
        "F is off in its last digit",
        "examples/_converter.py",
        "0.996]]",
        "0.995]]",
        ["The gain $K$", r"$\mathcal A_1$ and $\mathcal A_2$"],
    ),
    Mutant(
        "A1 weighs the input 1% less",
        "linear/selector.py",
        "+ (inputs.mT",
        "+ 0.99 * (inputs.mT",
        [r"$\mathcal A_1$ and $\mathcal A_2$"],
    ),
    Mutant(
        "A2 is transposed",
        "linear/selector.py",
        "(free.mT @ weights @ forced)",
        "(forced.mT @ weights @ free)",
        [r"$\mathcal A_1$ and $\mathcal A_2$"],
    ),
    Mutant(
        "Q_N is ignored", "linear/problem.py", "Q if Q_N is None else Q_N", "Q", ["Corollary 1"]
    ),
    Mutant(
        "the stages' gains are reversed",
        "linear/problem.py",
        "K.reshape(N, r_u, r_x)",
        "K.reshape(N, r_u, r_x)[::-1]",
        ["Corollary 1"],
    ),
    Mutant(
        "the program's R is 5% high",
        "linear/cost.py",
        "problem.Q, Q_N, problem.R",
        "problem.Q, Q_N, 1.05 * problem.R",
        ["The program"],
    ),
    Mutant(
        "the margin takes the belief as narrower",
        "linear/program.py",
        "np.abs(by_covariance",
        "np.abs(0.9 * by_covariance",
        ["The program"],
    ),
    Mutant(
        "the one-step covariance is that of two",
        "linear/prediction.py",
        "len(part)), 1)",
        "len(part)), 2)",
        ["The program"],
    ),
    Mutant(
        "the told state is a fifth too small",
        "linear/program.py",
        "state=now[:size]",
        "state=0.8 * now[:size]",
        ["Inactive constraints"],
    ),
    Mutant(
        "Cantelli's factor is 2% low",
        "linear/_rows.py",
        "return math.sqrt(",
        "return 0.98 * math.sqrt(",
        ["Lemma 2", "Proposition 4, Lemmas 3 and 4"],
    ),
    Mutant(
        "epsilon is not split over rows",
        "linear/_rows.py",
        "epsilon / max(len(A), 1)",
        "epsilon",
        ["Proposition 4, Lemmas 3 and 4"],
    ),
    Mutant(
        "epsilon is split three ways at most",
        "linear/_rows.py",
        "max(len(A), 1)",
        "min(len(A), 3)",
        ["Proposition 4, Lemmas 3 and 4"],
    ),
    Mutant(
        "later stages keep the first one's margin",
        "linear/selector.py",
        'covariance == "one_step"',
        "True",
        ["Proposition 4, Lemmas 3 and 4"],
    ),
    Mutant(
        "the recursion for x' is transposed",
        "linear/prediction.py",
        "[0 * F, F + G @ K]",
        "[0 * F, (F + G @ K).T]",
        ["Covariance of $x'$"],
    ),
    Mutant(
        "the recursion for x'' omits the cross term",
        "linear/prediction.py",
        "step @ noises[-1] @ step.T + noise",
        "step @ noises[-1] @ step.T * np.kron(np.eye(2), np.ones([len(step) // 2] * 2)) + noise",
        ["Covariance of $x''$"],
    ),
    # The examples' equations and numbers.
    Mutant(
        "the plant's product term is 2% high",
        "examples/_nonlinear.py",
        "+ 0.05 * z * h",
        "+ 0.051 * z * h",
        [r"The law $\kappa_1$"],
    ),
    Mutant(
        "the plant decays 1% slower",
        "examples/_nonlinear.py",
        "return 0.9 * z",
        "return 0.91 * z",
        [r"The law $\kappa_1$"],
    ),
    Mutant(
        "kappa_1 is 2% high",
        "examples/_nonlinear.py",
        "-0.05 * x[0]",
        "-0.051 * x[0]",
        [r"The law $\kappa_1$"],
    ),
    Mutant(
        "the obstacle is shallower",
        "examples/_nonlinear.py",
        "(-2, -7)",
        "(-2, -6.8)",
        [r"The law $\kappa_1$"],
    ),
    Mutant(
        "the examples' noise is weaker",
        "examples/_nonlinear.py",
        "VARIANCE = 0.3",
        "VARIANCE = 0.28",
        [r"The law $\kappa_1$"],
    ),
    Mutant(
        "the converter's sensors are swapped",
        "examples/_converter.py",
        "(0.5, 0.4)",
        "(0.4, 0.5)",
        ["Figure 10"],
    ),
    Mutant(
        "the converter's limit is higher",
        "examples/_converter.py",
        "float = 2.0",
        "float = 2.05",
        ["Figure 10"],
    ),
    # The closed loops. Their verdicts are about large effects, so these changes are not slight.
    Mutant(
        "the loop applies the mean's input",
        "selection/particle.py",
        "situation.control(candidates[best])",
        "situation.control(belief.mean)",
        ["Figure 2", "Figure 4", "Caution", "Figure 5", "Figure 7"],
    ),
    Mutant(
        "the loop reports the mirrored state",
        "selection/particle.py",
        "candidates[best].copy()",
        "2 * belief.mean - candidates[best]",
        ["Selected states"],
    ),
    Mutant(
        "the loop never stops",
        "selection/particle.py",
        'self._on_infeasible == "raise"',
        "False",
        ["The stop at step 22", "Its cause"],
    ),
    Mutant(
        "the loop's filter never resamples",
        "filters/particle.py",
        "_JUST_UNDER = 1 - 1e-12",
        "_JUST_UNDER = 0.0",
        ["Depletion"],
    ),
    Mutant(
        "the loop is told a higher mean",
        "selection/mean.py",
        "belief.mean.copy()",
        "belief.mean + [0, 1.5]",
        ["Figure 3", "Figure 6"],
    ),
    Mutant(
        "the loop is told a lower mean",
        "selection/mean.py",
        "belief.mean.copy()",
        "belief.mean - [0, 1.5]",
        ["Figure 9"],
    ),
    Mutant(
        "the loop ignores the program's bounds",
        "linear/program.py",
        "self._now_by_z.dot(z)",
        "self._now_by_z.dot(0 * z)",
        ["Figure 8", "Figure 10"],
    ),
]
