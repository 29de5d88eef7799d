// Command render prints, as JSON, what Docker Compose or Helm makes of the
// deployment files. It is a module of its own so that their libraries stay out
// of resetguard's.
//
//	render compose FILE ENV-FILE [PROFILE…]
//	render chart DIR <VALUES
package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"

	compose "github.com/compose-spec/compose-go/v2/cli"
	"helm.sh/helm/v4/pkg/chart/common"
	"helm.sh/helm/v4/pkg/chart/common/util"
	"helm.sh/helm/v4/pkg/chart/v2/loader"
	"helm.sh/helm/v4/pkg/engine"
	"k8s.io/apimachinery/pkg/runtime"
	"k8s.io/apimachinery/pkg/runtime/serializer"
	"k8s.io/apimachinery/pkg/util/yaml"
	"k8s.io/client-go/kubernetes/scheme"
)

func main() {
	var out []byte
	err := errors.New("usage: render compose FILE ENV-FILE [PROFILE…] | render chart DIR <VALUES")
	switch args := os.Args[1:]; {
	case len(args) >= 3 && args[0] == "compose":
		out, err = project(args[1], args[2], args[3:])
	case len(args) == 2 && args[0] == "chart":
		out, err = chart(args[1], os.Stdin)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	fmt.Printf("%s\n", out)
}

// project loads a compose file with no variables but those in envFile.
func project(file, envFile string, profiles []string) ([]byte, error) {
	options, err := compose.NewProjectOptions([]string{file}, compose.WithEnvFiles(envFile), compose.WithDotEnv, compose.WithProfiles(profiles))
	if err != nil {
		return nil, err
	}
	loaded, err := options.LoadProject(context.Background())
	if err != nil {
		return nil, err
	}
	return loaded.MarshalJSON()
}

// chart lists the objects of a release named resetguard.
func chart(dir string, valuesFile io.Reader) ([]byte, error) {
	loaded, err := loader.Load(dir)
	if err != nil {
		return nil, err
	}
	given, err := loader.LoadValues(valuesFile)
	if err != nil {
		return nil, err
	}
	values, err := util.ToRenderValues(loaded, given, common.ReleaseOptions{Name: "resetguard", Namespace: "default", IsInstall: true}, nil)
	if err != nil {
		return nil, err
	}
	files, err := engine.Engine{}.RenderWithContext(context.Background(), loaded, values)
	if err != nil {
		return nil, err
	}
	var objects []json.RawMessage
	for _, name := range slices.Sorted(maps.Keys(files)) {
		found, err := objectsIn(files[name])
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		objects = append(objects, found...)
	}
	return json.Marshal(objects)
}

// objectsIn refuses a field that Kubernetes's own types lack. Custom resources pass unchecked.
func objectsIn(text string) (objects []json.RawMessage, err error) {
	strict := serializer.NewCodecFactory(scheme.Scheme, serializer.EnableStrict).UniversalDeserializer()
	for documents := yaml.NewYAMLReader(bufio.NewReader(strings.NewReader(text))); ; {
		document, err := documents.Read()
		if errors.Is(err, io.EOF) {
			return objects, nil
		} else if err != nil {
			return nil, err
		}
		object, err := yaml.ToJSON(document)
		if err != nil {
			return nil, err
		} else if string(object) == "null" {
			continue
		}
		if _, _, err := strict.Decode(document, nil, nil); err != nil && !runtime.IsNotRegisteredError(err) {
			return nil, err
		}
		objects = append(objects, object)
	}
}
