package main

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/urfave/cli/v3"

	"github.com/resetguard/resetguard/internal/infra/config"
	"github.com/resetguard/resetguard/internal/records/eventfile"
)

// outputs are the settings that name a file to write, and what each such file has near its start.
var outputs = map[string]string{"report": "<title>resetguard", "to": `{"id":"sim-`, "labels-to": `{"judged_from":`}

// spareFiles refuses an output that would destroy anything but an earlier one of its kind.
func spareFiles(cmd *cli.Command, settings []config.Setting) error {
	if stdout, ok := cmd.Root().Writer.(*os.File); ok {
		// An empty one is what the shell makes of "> folder/new".
		if info, err := stdout.Stat(); err == nil && info.Size() > 0 && isAmong(cmd, info, nil) {
			return errors.New("standard output is one of the files to be read; write to another")
		}
	}
	for _, out := range settings {
		path, _ := out.Value.(*string)
		if outputs[out.Name] == "" || *path == "" || *path == "-" {
			continue
		}
		var named []string
		for _, s := range settings {
			if other, ok := s.Value.(*string); ok && s.Name != out.Name && (outputs[s.Name] != "" || s.Name == "labels") {
				named = append(named, filepath.Clean(*other))
			}
		}
		info, err := os.Stat(*path)
		switch {
		case slices.Contains(named, filepath.Clean(*path)) || err == nil && isAmong(cmd, info, named):
			return config.Invalidf(out.Name, "%s is a file that this command also reads or writes; give another name", *path)
		case err == nil && info.Mode().IsRegular() && info.Size() > 0 && !opensWith(*path, outputs[out.Name]):
			return config.Invalidf(out.Name, "%s exists, and --%s did not write it; give another name, or remove it first", *path, out.Name)
		}
	}
	return nil
}

// isAmong reports whether a file is, under whatever name, one that the command reads or one of the named.
func isAmong(cmd *cli.Command, file os.FileInfo, named []string) bool {
	if !file.Mode().IsRegular() {
		return false
	}
	read, _, _ := eventfile.List(cmd.Args().Slice()) // the command reports what cannot be listed
	return slices.ContainsFunc(slices.Concat(read, named), func(path string) bool {
		info, err := os.Stat(path)
		if stdin, ok := cmd.Root().Reader.(*os.File); ok && path == "-" {
			info, err = stdin.Stat()
		}
		return err == nil && os.SameFile(info, file)
	})
}

func opensWith(path, mark string) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer f.Close()
	head, err := io.ReadAll(io.LimitReader(f, 512))
	return err == nil && bytes.Contains(head, []byte(mark))
}
