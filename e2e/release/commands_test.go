package release

import (
	"regexp"
	"strings"
	"testing"

	"github.com/caddysaml/caddy-saml/internal/testkit/programs"
)

var (
	commandList  = regexp.MustCompile(`(?s)Available Commands:\n(.*?)\n\n`)
	flagLine     = regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[\w-]+)( \w+)?  .*$`)
	defaultValue = regexp.MustCompile(` \(default [^:].*\)$`)
)

// commands lists `caddy saml` and all below it, with each flag's type, default and short form.
func commands(t *testing.T, b build) []string {
	return describeCommand(newNode(t, b.binary), "saml")
}

func describeCommand(n *programs.Node, command string) []string {
	help := n.MustRun(strings.Fields(command + " --help")...)
	items := []string{command}
	for _, flag := range flagLine.FindAllStringSubmatch(help, -1) {
		line := flag[0]
		short := flag[1]
		long := flag[2]
		kind := flag[3]
		items = append(items, command+" "+long+kind+defaultValue.FindString(line))
		if short != "" {
			items = append(items, command+" "+short+" for "+long)
		}
	}
	if list := commandList.FindStringSubmatch(help); list != nil {
		for line := range strings.Lines(list[1]) {
			items = append(items, describeCommand(n, command+" "+strings.Fields(line)[0])...)
		}
	}
	return items
}
