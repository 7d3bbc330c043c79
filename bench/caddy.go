package main

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/http"
	"strings"

	"github.com/caddysaml/caddy-saml/internal/testkit/scimclient"
	"github.com/caddysaml/caddy-saml/internal/testkit/testclient"
)

const caddyfile = `{
	admin %s
	persist_config off
	auto_https off
	%s
}

http://:%s {
	bind %s
	%s
	reverse_proxy %s
}
`

// startCaddy runs s with a global option and a directive, either of which may be "".
func (l *lab) startCaddy(ctx context.Context, s *server, option, directive string) (*server, error) {
	addr, err := l.freeAddress()
	if err != nil {
		return nil, err
	}
	s.admin, err = l.freeAddress()
	if err != nil {
		return nil, err
	}
	ip, port, _ := net.SplitHostPort(addr)
	s.caddyfile = fmt.Sprintf(caddyfile, s.admin, option, port, ip, directive, l.upstream)
	file := "Caddyfile." + port
	if err := l.write(file, s.caddyfile); err != nil {
		return nil, err
	}
	s.process, err = l.start(ctx, addr, cmp.Or(s.binary, l.caddy), "run", "--adapter", "caddyfile", "--config", file)
	if err != nil {
		return nil, err
	}
	l.servers = append(l.servers, s)
	return s, nil
}

func (l *lab) startBare(ctx context.Context) (*server, error) {
	return l.startCaddy(ctx, &server{name: "bare Caddy", cookies: []string{""}, forwards: nobody}, "", "")
}

// startStatic takes model's cookies, and always sets the headers that model sends for its first user.
func (l *lab) startStatic(ctx context.Context, model *server) (*server, error) {
	reply := model.fetch("/headers", 0)
	if reply.Status != http.StatusOK {
		return nil, model.explain(fmt.Errorf("reading the headers to copy: %s", reply))
	}
	if strings.Contains(model.cookies[0], "app_session=") != strings.Contains(reply.Body, "app_session=") {
		return nil, model.explain(fmt.Errorf("the app's cookie is withheld: %s", reply))
	}
	var block strings.Builder
	for line := range strings.SplitSeq(reply.Body, "\n") {
		if name, value, _ := strings.Cut(line, " "); value != "" {
			fmt.Fprintf(&block, "%s %q\n", name, value)
		}
	}
	s := &server{
		name:     "Caddy, static headers",
		cookies:  model.cookies,
		forwards: func(user) string { return user(0).email() },
		jwt:      true,
	}
	return l.startCaddy(ctx, s, "", "static_identity {\n"+block.String()+"}")
}

func (l *lab) startSamlsp(ctx context.Context) (*server, error) {
	directive := fmt.Sprintf("samlsp %s sp.crt sp.key %s", origin, tenant(0).metadataFile())
	return l.startCaddy(ctx, &server{name: "samlsp", forwards: user.email}, "", directive)
}

const connectionBlock = `connection %s {
	idp_metadata %s
	organizations %s
	%s
}
`

// provisionedRules take a connection's people and groups from SCIM.
const provisionedRules = `groups {
	role admin ` + adminGroup + `
}
scim {
	token ` + scimclient.Token + `
	require_provisioned
	groups
}`

// startSaml runs the module on p's store, with the defaults, for that many active users.
func (l *lab) startSaml(ctx context.Context, p population, active int) (*server, error) {
	store, err := l.seed(ctx, p)
	if err != nil {
		return nil, err
	}
	var option strings.Builder
	fmt.Fprintf(&option, "saml {\nurl %s\nkey_pair sp.crt sp.key\n%s\n", origin, store.option)
	rules := "map groups"
	directive := "saml"
	if p.provisioned > 0 {
		rules = provisionedRules
		directive = "saml {\napp_cookies app_session\n}"
	}
	for t := range tenant(p.connections) {
		fmt.Fprintf(&option, connectionBlock, t.connection(), t.metadataFile(), t.org(), rules)
	}
	s := &server{
		name:     p.String(),
		redis:    store.redis,
		cookies:  store.cookies[:min(active, len(store.cookies))],
		forwards: user.email,
		jwt:      true,
	}
	if p.release != "" {
		s.binary = l.releasedCaddy
	}
	return l.startCaddy(ctx, s, option.String()+"}", directive)
}

// callAdmin returns the body of a successful call to the admin API.
func (s *server) callAdmin(method, path, body string, header ...string) (string, error) {
	client := testclient.Client{Addr: s.admin}
	reply := client.Do(method, "http://"+s.admin+path, strings.NewReader(body), header...)
	if reply.Status != http.StatusOK {
		return "", s.explain(fmt.Errorf("admin API: %s", reply))
	}
	return reply.Body, nil
}

// reload has Caddy adapt and load its Caddyfile again.
func (s *server) reload() error {
	_, err := s.callAdmin(http.MethodPost, "/load", s.caddyfile,
		"Content-Type", "text/caddyfile", "Cache-Control", "must-revalidate")
	return err
}
