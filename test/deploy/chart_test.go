//go:build integration

package deploy

import (
	"maps"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/resetguard/resetguard/internal/infra/config"
	"github.com/resetguard/resetguard/internal/service"
	"github.com/resetguard/resetguard/internal/testkit/testpeer"
)

const (
	imageValues = "image: {repository: resetguard, tag: v1}\n"
	leastValues = imageValues + "settings: {brokers: ['127.0.0.1:9092'], graph-capacity: 2000000}\n"
)

// object holds what the tests need of any Kubernetes object.
type object struct {
	Kind     string
	Metadata struct{ Name string }
	Data     map[string]string
	Spec     struct {
		Replicas             int
		Selector             map[string]any
		VolumeClaimTemplates []any
		Template             struct {
			Metadata struct{ Labels, Annotations map[string]any }
			Spec     struct {
				Containers []podContainer
				Volumes    []any
			}
		}
	}
}

type podContainer struct {
	Args []string
	Env  []struct {
		Name, Value string
		ValueFrom   any
	}
	VolumeMounts                                []any
	StartupProbe, LivenessProbe, ReadinessProbe struct{ HTTPGet struct{ Path, Scheme string } }
}

// renderChart returns the objects by kind and name.
func renderChart(t *testing.T, values string) map[string]map[string]object {
	t.Helper()
	var objects []object
	if err := render(&objects, values, "chart", top("deploy/helm/resetguard")); err != nil {
		t.Fatal(err)
	}
	byKind := map[string]map[string]object{}
	for _, o := range objects {
		if byKind[o.Kind] == nil {
			byKind[o.Kind] = map[string]object{}
		}
		byKind[o.Kind][o.Metadata.Name] = o
	}
	return byKind
}

func TestTheChartRunsEveryRole(t *testing.T) {
	t.Parallel()
	release := renderChart(t, leastValues+`
workloads:
  portal:
    replicas: 2
    settings:
      portal-url: http://127.0.0.1:8083
      portal-gate-url: http://127.0.0.1:8080
      portal-accounts-url: http://127.0.0.1:8000/accounts
      portal-return-url: http://127.0.0.1:8000/password
      smtp-address: 127.0.0.1:1025
      mail-from: no-reply@example.com
`)
	mounted := t.TempDir()
	for name, text := range release["ConfigMap"]["resetguard"].Data {
		write(t, filepath.Join(mounted, name), text)
	}
	secrets := map[string]string{
		"RESETGUARD_API_KEY": "the-key-of-the-platform", "RESETGUARD_ADMIN_KEY": "the-key-of-the-admin", "RESETGUARD_REDIS_URL": "redis://127.0.0.1:6379",
		"RESETGUARD_PORTAL_ACCOUNTS_SECRET": hookSecret,
	}
	var roles []string
	for name, set := range release["StatefulSet"] {
		pod := set.Spec.Template
		c := pod.Spec.Containers[0]
		roles = append(roles, rolesOf(c.Args)...)
		if c.StartupProbe.HTTPGet.Path != "/healthz" || c.LivenessProbe.HTTPGet.Path != "/healthz" || c.ReadinessProbe.HTTPGet.Path != "/readyz?role="+strings.Join(rolesOf(c.Args), ",") {
			t.Errorf("%s has the probes of %+v", name, c)
		}
		if len(set.Spec.VolumeClaimTemplates) != 1 {
			t.Errorf("%s keeps no state", name)
		}
		budget, _ := release["PodDisruptionBudget"][name].Spec.Selector["matchLabels"].(map[string]any)
		if maps.Equal(budget, pod.Metadata.Labels) != (set.Spec.Replicas > 1) {
			t.Errorf("%s has %d replicas and a disruption budget for %v", name, set.Spec.Replicas, budget)
		}
		serves := slices.Contains([]string{"resetguard-gate", "resetguard-ingest", "resetguard-console", "resetguard-portal"}, name)
		if maps.Equal(release["Service"][name].Spec.Selector, pod.Metadata.Labels) != serves {
			t.Errorf("%s has the service %+v", name, release["Service"][name])
		}

		check := exec.Command(binary, slices.Concat([]string{"config", "check"}, c.Args[1:])...)
		var variables []string
		for _, v := range c.Env {
			if variables = append(variables, v.Name); v.ValueFrom != nil {
				check.Env = append(check.Env, v.Name+"="+secrets[v.Name])
			} else if v.Name == "RESETGUARD_CONFIG" {
				check.Env = append(check.Env, v.Name+"="+strings.Replace(v.Value, "/etc/resetguard/settings", mounted, 1))
			}
		}
		checkVariables(t, variables)
		testpeer.Run(t, check)
	}
	checkEveryRoleRunsOnce(t, roles)
}

func TestTheChartTakesItsOptions(t *testing.T) {
	t.Parallel()
	release := renderChart(t, imageValues+`
settings: {brokers: ['127.0.0.1:9092'], tls-cert: /tls/tls.crt, tls-key: /tls/tls.key}
secretSettings: [kafka-password]
storageClass: fast
serviceAccountName: signer
podAnnotations: {team: identity}
extraVolumes: [{name: tls, secret: {secretName: tls}}]
extraVolumeMounts: [{name: tls, mountPath: /tls}]
podMonitor: {enabled: true, labels: {release: prometheus}}
workloads:
  ingest: {replicas: 0}
  responder: {settings: {connector: okta}}
  gate: {replicas: 1, secretSettings: [api-key], nodeSelector: {pool: edge}, tolerations: [{key: edge, operator: Exists}]}
`)
	for kind, objects := range release {
		if _, found := objects["resetguard-ingest"]; found {
			t.Errorf("a workload without replicas has a %s", kind)
		}
	}
	before := renderChart(t, leastValues)["StatefulSet"]["resetguard-detector"].Spec.Template
	pod := release["StatefulSet"]["resetguard-detector"].Spec.Template
	c, was := pod.Spec.Containers[0], before.Spec.Containers[0]
	if password := c.Env[len(c.Env)-1]; password.Name != "RESETGUARD_KAFKA_PASSWORD" || password.ValueFrom == nil {
		t.Errorf("the variables are %+v", c.Env)
	}
	if c.ReadinessProbe.HTTPGet.Scheme != "HTTPS" || len(c.VolumeMounts) != len(was.VolumeMounts)+1 || len(pod.Spec.Volumes) != len(before.Spec.Volumes)+1 {
		t.Errorf("the pod is not set up for TLS: %+v", pod)
	}
	if pod.Metadata.Annotations["checksum/settings"] == before.Metadata.Annotations["checksum/settings"] {
		t.Error("new settings would not restart the pods")
	}
	for name, text := range release["ConfigMap"]["resetguard"].Data {
		if strings.Contains(text, "connector: okta") != (name == "responder.yaml") || !strings.Contains(text, "brokers:") {
			t.Errorf("%s holds:\n%s", name, text)
		}
	}
	if len(release["PodMonitor"]) != 1 {
		t.Error("there is no PodMonitor")
	}
}

func TestTheChartRefusesUnsafeValues(t *testing.T) {
	t.Parallel()
	refusals := map[string]string{
		imageValues:                "settings.brokers is required",
		"settings: {brokers: [k]}": "image.repository is required",
		leastValues + "workloads: {gate: {secretSettings: [api-key]}}": "several gates need redis-url",
		leastValues + "workloads: {console: {replicas: 2}}":            "one writer",
		leastValues + "workloads: {gate: {replica: 3}}":                "'replica' not allowed",
		leastValues + "extraVolumes: [{name: a, emptyDirectory: {}}]":  "unknown field",
	}
	settings := service.DefaultSettings()
	for _, s := range config.Of(&settings) {
		if s.Secret && !s.FileOnly() {
			refusals[imageValues+"settings: {brokers: [k], "+s.Name+": x}"] = s.Name + " would be stored in a ConfigMap"
		}
	}
	for values, want := range refusals {
		if err := render(new([]object), values, "chart", top("deploy/helm/resetguard")); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\ngot %v, not %q", values, err, want)
		}
	}
}
