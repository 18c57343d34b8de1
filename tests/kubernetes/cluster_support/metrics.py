"""Scrapes the operator's Prometheus metrics."""

import re

from .cluster import Cluster
from .release import NAMESPACE

PAGE = f"/api/v1/namespaces/{NAMESPACE}/services/limpet-operator:metrics/proxy/metrics"


class Scrape:
    """The samples of one scrape, each as (name, labels, value)."""

    def __init__(self, cluster: Cluster) -> None:
        page = cluster.kubectl("get", f"--raw={PAGE}").stdout
        self.samples = [
            (name, dict(re.findall(r'(\w+)="([^"]*)"', labels)), float(value))
            for name, labels, value in re.findall(r"^(\w+)(\{.*\})? (\S+)$", page, re.MULTILINE)
        ]

    def select(self, name: str, **labels: str) -> list[tuple[dict[str, str], float]]:
        """Returns the labels and value of each sample of a metric that has these labels."""
        return [
            (sample_labels, value)
            for sample_name, sample_labels, value in self.samples
            if sample_name == name and labels.items() <= sample_labels.items()
        ]

    def total(self, name: str, **labels: str) -> float:
        return sum(value for _, value in self.select(name, **labels))

    def by(self, label: str, name: str, **labels: str) -> dict[str, float]:
        """Returns a metric's total for each value of `label`, like `sum by` in PromQL."""
        values = {sample_labels[label] for sample_labels, _ in self.select(name, **labels)}
        return {value: self.total(name, **labels, **{label: value}) for value in values}
