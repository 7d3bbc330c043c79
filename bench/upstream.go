package main

import (
	"context"
	"fmt"
)

// nginxConfig answers with the identity that arrived. /headers shows all of it, as lines of a name and a value.
// /session sets a cookie of the app's own.
const nginxConfig = `
daemon off;
master_process off;
pid nginx.pid;
events { worker_connections 4096; }
http {
	access_log off;
	client_body_temp_path nginx-temp;
	proxy_temp_path nginx-temp;
	fastcgi_temp_path nginx-temp;
	uwsgi_temp_path nginx-temp;
	scgi_temp_path nginx-temp;
	keepalive_requests 1000000000;
	keepalive_timeout 1h;
	map $http_x_saml_jwt $jwt { "" ""; default "+jwt"; }
	server {
		listen %s;
		location / { return 200 "upstream:$http_x_user$jwt"; }
		location /session { add_header Set-Cookie "app_session=$request_id; Path=/"; return 204; }
		location /headers {
			return 200 "Cookie $http_cookie\nX-Subject $http_x_subject\nX-User $http_x_user
X-Email $http_x_email\nX-Name $http_x_name
X-Org $http_x_org\nX-Account $http_x_account\nX-Role $http_x_role\nX-Roles $http_x_roles\nX-Groups $http_x_groups
X-Policies $http_x_policies\nX-Saml-Overflow $http_x_saml_overflow\nX-Saml-Jwt $http_x_saml_jwt";
		}
	}
}
`

// upstreamAnswer is the body for a request that carried user, who may be "".
func upstreamAnswer(user string, jwt bool) string {
	if jwt {
		user += "+jwt"
	}
	return "upstream:" + user
}

func (l *lab) startUpstream(ctx context.Context, nginx string) (err error) {
	l.upstream, err = l.freeAddress()
	if err != nil {
		return err
	}
	if err := l.write("nginx.conf", fmt.Sprintf(nginxConfig, l.upstream)); err != nil {
		return err
	}
	_, err = l.start(ctx, l.upstream, nginx, "-p", l.dir, "-c", "nginx.conf", "-e", "stderr")
	return err
}
