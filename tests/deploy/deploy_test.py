"""Checks deploy/ with no cluster. scripts/check-deploy brings the tools and runs it."""

import json
import os
import re
import shutil
import subprocess
from http.client import HTTPConnection
from pathlib import Path

import kubernetes_validate
import pytest
import yaml

ROOT = Path(__file__).parents[2]
MONITORING = ROOT / "deploy/overlays/monitoring"
FOLDERS = sorted(
    str(path.parent.relative_to(ROOT / "deploy"))
    for path in (ROOT / "deploy").rglob("kustomization.yaml")
)
RULES = yaml.safe_load((MONITORING / "alerts.yaml").read_text())["spec"]
OLDEST_KUBERNETES = "1.31"


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def use_old_keys(path):
    """The kustomize in Debian's kubectl knows two keys only by their former names."""
    fields = yaml.safe_load(path.read_text())
    resources = fields["resources"]
    fields["bases"] = [name for name in resources if (path.parent / name).is_dir()]
    fields["resources"] = [name for name in resources if name not in fields["bases"]]
    fields["patchesStrategicMerge"] = [patch["path"] for patch in fields.pop("patches", [])]
    path.write_text(yaml.safe_dump(fields))


@pytest.fixture(scope="module")
def rendered(tmp_path_factory):
    """For each folder, its objects by kind."""
    kubectl = os.environ["KUBECTL"]
    copy = shutil.copytree(ROOT / "deploy", tmp_path_factory.mktemp("render") / "deploy")
    if "kustomizeVersion" not in run(kubectl, "version", "--client", "--output=json"):
        for folder in FOLDERS:
            use_old_keys(copy / folder / "kustomization.yaml")
    texts = {folder: run(kubectl, "kustomize", copy / folder) for folder in FOLDERS}
    return {
        folder: {item["kind"]: item for item in yaml.safe_load_all(text)}
        for folder, text in texts.items()
    }


def pod_of(objects):
    return (objects.get("Deployment") or objects["Job"])["spec"]["template"]


@pytest.fixture(scope="module")
def metrics(rendered, tmp_path_factory):
    """What a server exports when it has the manifest's arguments, moved to loopback."""
    secret = tmp_path_factory.mktemp("secret") / "files"
    run(ROOT / "deploy/make-credentials", secret)
    arguments = [
        re.sub(r"(listen=).*", r"\g<1>127.0.0.1:0", argument.replace("/etc/beacon", str(secret)))
        for argument in pod_of(rendered["base"])["spec"]["containers"][0]["args"]
    ]
    command = [ROOT / "build/bin/beacon-server", *arguments]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as server:
        try:
            start = next(line for line in map(json.loads, server.stderr) if "metrics" in line)
            connection = HTTPConnection(start["metrics"])
            connection.request("GET", "/metrics")
            return connection.getresponse().read().decode()
        finally:
            server.terminate()


@pytest.mark.parametrize("folder", FOLDERS)
def test_objects_fit_their_schemas(rendered, folder):
    for item in rendered[folder].values():
        # The Prometheus operator's schemas are not packaged; other tests cover its objects.
        if not item["apiVersion"].startswith("monitoring.coreos.com/"):
            kubernetes_validate.validate(item, OLDEST_KUBERNETES, strict=True)


@pytest.mark.parametrize("folder", FOLDERS)
def test_pods_meet_the_restricted_standard_and_have_limits(rendered, folder):
    pod = pod_of(rendered[folder])["spec"]
    assert pod["securityContext"]["runAsNonRoot"]
    assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
    (container,) = pod["containers"]
    assert container["securityContext"]["allowPrivilegeEscalation"] is False
    assert container["securityContext"]["capabilities"] == {"drop": ["ALL"]}
    assert {"cpu", "memory"} <= container["resources"]["limits"].keys()
    version = run(ROOT / "build/bin/beacon-server", "--version").strip()
    assert container["image"].removesuffix("-cuda") == f"beacon:{version}"


def test_selectors_and_ports_find_their_pods(rendered):
    objects = rendered["overlays/autoscaling"]
    server, client = pod_of(objects), pod_of(rendered["job"])
    for selector, target in [
        (objects["Service"]["spec"]["selector"], server),
        (objects["PodDisruptionBudget"]["spec"]["selector"]["matchLabels"], server),
        (objects["NetworkPolicy"]["spec"]["podSelector"]["matchLabels"], server),
        (objects["ServiceMonitor"]["spec"]["selector"]["matchLabels"], objects["Service"]),
        (objects["PodMonitor"]["spec"]["selector"]["matchLabels"], client),
    ]:
        assert selector.items() <= target["metadata"]["labels"].items()
    (container,) = server["spec"]["containers"]
    ports = {port["name"]: port["containerPort"] for port in container["ports"]}
    assert ports == {port["name"]: port["port"] for port in objects["Service"]["spec"]["ports"]}
    assert f"--listen=0.0.0.0:{ports['grpc']}" in container["args"]
    assert f"--metrics-listen=0.0.0.0:{ports['metrics']}" in container["args"]
    assert f"--server=beacon:{ports['grpc']}" in client["spec"]["containers"][0]["args"]
    assert "replicas" not in objects["Deployment"]["spec"]


def arguments_of(objects):
    return pod_of(objects)["spec"]["containers"][0]["args"]


@pytest.mark.parametrize("folder", FOLDERS)
def test_pods_use_flags_that_the_programs_have_and_files_that_they_mount(rendered, folder):
    is_job = "Job" in rendered[folder]
    program = ["beacon", "quantize"] if is_job else ["beacon-server"]
    usage = run(ROOT / "build/bin" / program[0], *program[1:], "--help")
    arguments = arguments_of(rendered[folder])
    for argument in arguments[is_job:]:
        assert argument.partition("=")[0] + " " in usage
    pod = pod_of(rendered[folder])["spec"]
    mounts = {mount["name"] for mount in pod["containers"][0].get("volumeMounts") or []}
    assert mounts == {volume["name"] for volume in pod.get("volumes") or []}
    assert ("credentials" in mounts) == ("/etc/beacon" in str(arguments))


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_pod_that_holds_a_gpu_demands_it(rendered, folder):
    (container,) = pod_of(rendered[folder])["spec"]["containers"]
    holds = "nvidia.com/gpu" in container["resources"]["limits"]
    assert holds == container["image"].endswith("-cuda") == ("--devices=gpus" in container["args"])


def test_the_gpu_overlay_keeps_the_bases_arguments(rendered):
    expected = [*arguments_of(rendered["base"]), "--devices=gpus"]
    assert arguments_of(rendered["overlays/gpu"]) == expected


@pytest.mark.parametrize("folder", ["overlays/ranks", "overlays/gpu-ranks"])
def test_ranks_can_find_each_other_and_nothing_else_can_reach_them(rendered, folder):
    objects = rendered[folder]
    job, service, pod = objects["Job"], objects["Service"], pod_of(objects)
    flags = dict(argument.split("=") for argument in arguments_of(objects)[1:])
    assert job["spec"]["completionMode"] == "Indexed"
    assert job["spec"]["completions"] == job["spec"]["parallelism"] == int(flags["--ranks"])
    assert pod["spec"]["subdomain"] == service["metadata"]["name"]
    first = f"{job['metadata']['name']}-0.{pod['spec']['subdomain']}"
    assert flags["--rendezvous"] == f"{first}:{service['spec']['ports'][0]['port']}"
    labels, policy = pod["metadata"]["labels"], objects["NetworkPolicy"]["spec"]
    assert service["spec"]["selector"] == policy["podSelector"]["matchLabels"] == labels
    unlimited = [rule["from"] for rule in policy["ingress"] if "ports" not in rule]
    assert unlimited == [[{"podSelector": {"matchLabels": labels}}]]


def test_only_a_mesh_may_open_connections(rendered):
    assert "egress" not in rendered["base"]["NetworkPolicy"]["spec"]
    policy = rendered["overlays/mesh"]["NetworkPolicy"]["spec"]
    assert policy["egress"]
    assert policy["ingress"] == rendered["base"]["NetworkPolicy"]["spec"]["ingress"]


def test_the_prometheus_stack_selects_our_monitors_and_rules(rendered):
    for kind in ("ServiceMonitor", "PodMonitor", "PrometheusRule"):
        labels = rendered["overlays/monitoring"][kind]["metadata"]["labels"]
        assert labels["release"] == "kube-prometheus-stack"


def test_the_certificate_names_the_service_as_other_namespaces_see_it(tmp_path):
    environment = os.environ | {"NAMESPACE": "ml"}
    run(ROOT / "deploy/make-credentials", tmp_path / "files", "extra.example", env=environment)
    text = run("openssl", "x509", "-in", tmp_path / "files/tls.crt", "-ext", "subjectAltName")
    service = {"beacon", "beacon.ml", "beacon.ml.svc", "beacon.ml.svc.cluster.local"}
    assert set(re.findall(r"DNS:([\w.]+)", text)) == service | {"localhost", "extra.example"}


def test_both_images_take_the_same_release_of_cuda():
    release = re.search(r"TORCH_CUDA=(\S+)", (ROOT / "Dockerfile").read_text())[1]
    assert f"]=={release}\n" in (ROOT / "requirements/python-cuda.txt").read_text()


def test_promtool_passes_the_metrics_and_the_rules(metrics, tmp_path):
    run("promtool", "check", "metrics", input=metrics)
    (tmp_path / "rules.yaml").write_text(yaml.safe_dump(RULES))
    run("promtool", "check", "rules", tmp_path / "rules.yaml")
    run(
        "promtool",
        "test",
        "rules",
        shutil.copy(Path(__file__).parent / "alerts_test.yaml", tmp_path),
    )


def test_what_is_queried_is_exported_and_documented(rendered, metrics):
    exported = set(re.findall(r"^\w+", metrics, re.MULTILINE))
    queried = set(re.findall(r"\b(?:beacon|process)_\w+", str(rendered["overlays/autoscaling"])))
    client = (ROOT / "build/bin/beacon").read_bytes()
    for name in queried - exported:
        assert name.startswith("beacon_model_") and name.encode() in client

    manual = (ROOT / "docs/operations.md").read_text()
    for name in re.findall(r"^# TYPE (\w+)", metrics, re.MULTILINE):
        assert f"`{name}" in manual
    for rule in RULES["groups"][0]["rules"]:
        assert f"`{rule['alert']}`" in manual
