"""The files in deploy/ are well formed. No container engine or Kubernetes runs them here."""

import subprocess
import sysconfig
from pathlib import Path

import kubernetes_validate
import yaml

import distrecon
from distrecon.cli.parser import build_parser

DEPLOY = Path(__file__).parents[1] / "deploy"


def test_the_container_recipe_passes_hadolint():
    hadolint = Path(sysconfig.get_path("scripts"), "hadolint")
    run = subprocess.run([hadolint, DEPLOY / "Containerfile"], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def test_the_manifests_hold_valid_kubernetes_objects():
    job, policy = (yaml.safe_load(path.read_text()) for path in sorted(DEPLOY.glob("kubernetes/*.yaml")))
    cluster = job["spec"]["cluster"]["spec"]
    # The validator has no schema for the operator's own kind, so it gets the objects that the operator makes of it.
    pods = [part["spec"] for part in (job["spec"]["job"], cluster["worker"], cluster["scheduler"])]
    made = [("Pod", pod) for pod in pods] + [("Service", cluster["scheduler"]["service"])]
    for kind, spec in made:
        kubernetes_validate.validate({"apiVersion": "v1", "kind": kind, "spec": spec}, "1.31", strict=True)
    kubernetes_validate.validate(policy, "1.31", strict=True)

    assert {pod["containers"][0]["image"] for pod in pods} == {f"distrecon:{distrecon.__version__}"}
    assert build_parser().parse_args(pods[0]["containers"][0]["args"][1:]).command == "bids"
    for labels in (cluster["scheduler"]["service"]["selector"], policy["spec"]["podSelector"]["matchLabels"]):
        assert labels["dask.org/cluster-name"] == job["metadata"]["name"]
