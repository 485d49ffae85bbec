"""Read back what a chart draws."""

import io
from xml.etree import ElementTree

import polars as pl


def svg(chart):
    file = io.StringIO()
    chart.save(file, format="svg")
    return ElementTree.fromstring(file.getvalue())


def texts(chart):
    """Every line of text in the rendered chart. One that Vega failed to draw has none."""
    found = (each for each in svg(chart).iter() if each.tag.endswith(("text", "tspan")))
    return [each.text.replace("\u200b", "") for each in found if each.text]


def data_with(chart, field):
    """The largest of the chart's tables that has this field."""
    tables = [rows for rows in chart.to_dict()["datasets"].values() if field in rows[0]]
    return pl.DataFrame(max(tables, key=len), infer_schema_length=None)
