"""Zhu's study of fully developed claims, by age."""

from lossml_spark.report import canvas
from lossml_spark.report.canvas import INK, Chart, name_axes, panels
from lossml_spark.report.results import Results
from lossml_spark.report.section import Section


def study(results: Results) -> Chart | None:
    ages = results.table("study")
    if ages.empty:
        return None
    figure, (errors, means) = panels(2)
    linear = ages[ages["model"] == "linear"].set_index("age")
    for model, own in ages.groupby("model", sort=False):
        errors.plot(own["age"], own["mse"] / own["age"].map(linear["mse"]), ".-", label=model)
        means.plot(own["age"], own["mean_predicted"], ".-", label=model)
    means.plot(
        linear.index, linear["mean_actual"], "o", color=INK, fillstyle="none", label="actual"
    )
    for axes in (errors, means):
        canvas.whole_numbers(axes.xaxis)
    canvas.amounts(means.yaxis)
    canvas.legend(means)
    name_axes(errors, "Age", title="MSE, over the linear model's")
    name_axes(means, "Age", title="Mean reserve")
    return Chart("The study, by age", "Each figure is from five-fold cross-validation.", figure)


SECTION = Section("Claim reserve study", 81, [study], own_names={"study": "claim_study_ages"})
