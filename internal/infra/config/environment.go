package config

import (
	"regexp"
	"slices"
	"strings"
)

// Miss is a variable that names no setting, but nearly.
type Miss struct{ Name, Meant string }

// serviceLink matches what Kubernetes and Docker set for each service in reach.
// For one named resetguard-shadow, that includes RESETGUARD_SHADOW_PORT.
var serviceLink = regexp.MustCompile(`^\w+_(SERVICE_(HOST|PORT\w*)=|PORT_\d+_(TCP|UDP|SCTP)\w*=|PORT=(tcp|udp|sctp)://)`)

// NearMisses finds the variables, given as NAME=VALUE, that were probably meant
// for one of the wanted settings. It passes over those of any known setting,
// and those that the file names. Other variables with our prefix are other
// programs' business.
func NearMisses(environment []string, wanted, known []Setting, file *File) (misses []Miss) {
	for _, variable := range slices.Sorted(slices.Values(environment)) {
		name, _, _ := strings.Cut(variable, "=")
		if serviceLink.MatchString(variable) || slices.ContainsFunc(known, func(s Setting) bool { return s.Env() == name && !s.FileOnly() }) {
			continue
		}
		if meant := nearest(name, wanted); meant != "" && !file.Mentions(name) {
			misses = append(misses, Miss{name, meant})
		}
	}
	return misses
}

// nearest prefers a slip of a letter or two to a word too many.
func nearest(name string, settings []Setting) (meant string) {
	letters := strings.NewReplacer("_", "", "-", "", ".", "")
	name = strings.ToUpper(name)
	var shorter []string
	if words := strings.Split(name, "_"); len(words) > 2 {
		for i := 1; i < len(words); i++ {
			shorter = append(shorter, strings.Join(slices.Delete(slices.Clone(words), i, i+1), "_"))
		}
	}
	const wordTooMany = 3
	least := wordTooMany + 1
	for _, s := range settings {
		slips := distance(letters.Replace(name), letters.Replace(s.Env()))
		if slips > min(2, (len(s.Name)+1)/4) {
			if slips = wordTooMany; !slices.Contains(shorter, s.Env()) {
				continue
			}
		}
		if slips < least {
			if least, meant = slips, s.Env(); s.FileOnly() {
				meant = s.Name + " in the configuration file"
			}
		}
	}
	return meant
}

// distance counts the letters to add, drop, change or swap to make one word the other.
func distance(a, b string) int {
	if len(a) > len(b)+2 || len(b) > len(a)+2 {
		return max(len(a), len(b)) // far, which is all that matters
	}
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			switch {
			case i == 0 || j == 0:
				d[i][j] = i + j
			case a[i-1] == b[j-1]:
				d[i][j] = d[i-1][j-1]
			case i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1]:
				d[i][j] = 1 + min(d[i-2][j-2], d[i-1][j], d[i][j-1])
			default:
				d[i][j] = 1 + min(d[i-1][j-1], d[i-1][j], d[i][j-1])
			}
		}
	}
	return d[len(a)][len(b)]
}
