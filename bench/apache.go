package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
)

// apacheModules is where Debian keeps them.
const apacheModules = "/usr/lib/apache2/modules"

// apacheConfig has a fixed pool with threads to spare, as a busy process closes idle connections.
// The user applies only when Apache is started by root.
const apacheConfig = `
Listen %[1]s
PidFile apache-%[1]s.pid
ServerName %[2]s
UseCanonicalName On
DefaultRuntimeDir .
ErrorLog "|/bin/cat"
User #65534
Group #65534
StartServers 2
ServerLimit 2
ThreadsPerChild 64
MaxRequestWorkers 128
MaxSpareThreads 256
MaxKeepAliveRequests 0
ProxyPass /mellon/ !
ProxyPass / http://%[3]s/
`

const mellonConfig = `
MellonCacheSize %d
MellonLockFile mellon-%s.lock
<Location />
	AuthType Mellon
	Require valid-user
	MellonEnable auth
	MellonEndpointPath /mellon
	MellonSPMetadataFile mellon.xml
	MellonSPPrivateKeyFile sp.key
	MellonSPCertFile sp.crt
	MellonIdPMetadataFile %s
	RequestHeader set X-User %%{MELLON_NAME_ID}e env=MELLON_NAME_ID
</Location>
`

// mellonMetadata spares mellon the signing of requests, which the other two do not do either.
const mellonMetadata = `<EntityDescriptor xmlns="urn:oasis:names:tc:SAML:2.0:metadata"
	entityID="` + origin + `/mellon/metadata">
<SPSSODescriptor protocolSupportEnumeration="urn:oasis:names:tc:SAML:2.0:protocol" AuthnRequestsSigned="false">
<AssertionConsumerService index="0" isDefault="true" Binding="urn:oasis:names:tc:SAML:2.0:bindings:HTTP-POST"
	Location="` + origin + `/mellon/postResponse"/>
</SPSSODescriptor>
</EntityDescriptor>`

// startApache runs Apache with mellon and room for that many sessions or, for 0, without login.
func (l *lab) startApache(ctx context.Context, sessions int) (*server, error) {
	addr, err := l.freeAddress()
	if err != nil {
		return nil, err
	}
	s := &server{name: "bare Apache", cookies: []string{""}, forwards: nobody}
	modules := []string{"mpm_event", "authn_core", "authz_core", "authz_user", "headers", "proxy", "proxy_http"}
	config := fmt.Sprintf(apacheConfig, addr, origin, l.upstream)
	if sessions > 0 {
		s = &server{name: "mellon", forwards: user.email}
		modules = append(modules, "auth_mellon")
		config += fmt.Sprintf(mellonConfig, sessions, addr, tenant(0).metadataFile())
	}
	var loads strings.Builder
	for _, module := range modules {
		fmt.Fprintf(&loads, "LoadModule %s_module %s/mod_%[1]s.so\n", module, apacheModules)
	}
	file := "apache-" + addr + ".conf"
	// The workers read the IdP's metadata after they have given up root.
	err = errors.Join(l.write(file, loads.String()+config), l.write("mellon.xml", mellonMetadata),
		os.Chmod(l.dir, 0o711), os.Chmod(l.path(tenant(0).metadataFile()), 0o644))
	if err != nil {
		return nil, err
	}
	s.process, err = l.start(ctx, addr, l.apache, "-d", l.dir, "-f", file, "-DFOREGROUND")
	if err != nil {
		return nil, err
	}
	l.servers = append(l.servers, s)
	return s, nil
}
