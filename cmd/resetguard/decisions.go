package main

import (
	"context"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"

	"github.com/urfave/cli/v3"

	"github.com/resetguard/resetguard/internal/backtest/replay"
	"github.com/resetguard/resetguard/internal/files/textfile"
	"github.com/resetguard/resetguard/internal/infra/config"
	"github.com/resetguard/resetguard/internal/recovery/containment"
	"github.com/resetguard/resetguard/internal/recovery/policy"
	"github.com/resetguard/resetguard/internal/role/gate"
)

// deciding holds the settings with which a replay also plays the gate.
type deciding struct {
	Decisions bool   `setting:"decisions" help:"Also run the gate's policy, and say what it would have answered"`
	Compare   string `setting:"compare" help:"YAML file of settings to try on top of the present ones; shows what they would alter. Implies decisions"`

	gate gate.Settings
}

func newDeciding() *deciding { return &deciding{gate: gate.DefaultSettings()} }

// ofGate are the gate's settings that bear on a first attempt.
func (d *deciding) ofGate() []config.Setting {
	return only(&d.gate, "limit-account", "limit-identifier", "limit-network", "limit-wide-network", "limit-device", "limit-global",
		"limit-operator", "allow-networks", "level-step-down", "review-lifetime", "report-step-up")
}

// policy is nil if no decisions were asked for.
func (d *deciding) policy() (p *policy.Policy, err error) {
	if d.Decisions || d.Compare != "" {
		p, err = d.gate.Policy(policy.Enforce, containment.New(d.gate.StepDown))
	}
	return p, err
}

// trial is a second set of options, to be run beside the present one.
type trial struct {
	name    string
	options replay.Options
	// changes lists the settings that differ.
	changes []string
	result  *replay.Comparison
}

// trial reads the file that is to be compared.
func (d deciding) trial(cmd *cli.Command, s replaySettings, in *input) (*trial, error) {
	settings, ofReading := config.Of(&s, d.ofGate()), config.Of(&in.Reading)
	// The file is read into empty values, since the copies share their lists and maps with the present settings.
	all := slices.Concat(settings, ofReading)
	given := slices.Clone(all)
	for i := range given {
		given[i].Value = reflect.New(reflect.TypeOf(given[i].Value).Elem()).Interface()
	}
	file, err := loadConfig(d.Compare, cmd.Root(), given)
	if err != nil {
		return nil, err
	}
	t := &trial{name: d.Compare}
	for i, setting := range all {
		present, other := reflect.ValueOf(setting.Value).Elem(), reflect.ValueOf(given[i].Value).Elem()
		if !file.Sets(setting.Name) || reflect.DeepEqual(present.Interface(), other.Interface()) {
			continue
		} else if i >= len(settings) {
			return nil, file.Locate(config.Invalidf(setting.Name, "it changes how the files are read, and --compare reads them once; replay twice instead"))
		}
		if present.Set(other); !slices.Contains(t.changes, setting.Name) {
			t.changes = append(t.changes, setting.Name)
		}
	}
	if len(t.changes) == 0 {
		return nil, config.Invalidf("compare", "%s changes no setting of detection or of the gate's policy", d.Compare)
	}
	if t.options, err = s.options(); err == nil {
		t.options.Policy, err = d.policy()
	}
	if err != nil {
		return nil, fmt.Errorf("%v", file.Locate(err)) //nolint:errorlint // wrapped, it would be placed in --config's file as well
	}
	return t, nil
}

// run fits [replay.Run].
func (t *trial) run(ctx context.Context, source replay.Source, present replay.Options) (totals replay.Totals, err error) {
	totals, t.result, err = replay.Compare(ctx, source, present, t.options)
	return totals, err
}

func (t *trial) write(w io.Writer) error {
	fmt.Fprintf(w, "\n%s changes %s.\n", textfile.Printable(t.name), strings.Join(t.changes, ", "))
	return t.result.Write(w, t.name)
}
