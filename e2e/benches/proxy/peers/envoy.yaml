static_resources:
  listeners:
    - address: {socket_address: {address: 127.0.0.1, port_value: @PORT@}}
      filter_chains:
        - filters:
            - name: http
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: shop
                generate_request_id: false
                route_config:
                  virtual_hosts: [{name: shop, domains: ["*"], routes: [{match: {prefix: /}, route: {cluster: app}}]}]
                http_filters:
                  - name: login
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.basic_auth.v3.BasicAuth
                      users: {filename: htpasswd}
                  - name: router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router
                      dynamic_stats: false
                      suppress_envoy_headers: true
          transport_socket: #tls
            name: tls #tls
            typed_config: #tls
              "@type": type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.DownstreamTlsContext #tls
              common_tls_context: #tls
                alpn_protocols: [h2, http/1.1] #tls
                tls_params: {ecdh_curves: [P-384]} #tls
                tls_certificates: [{certificate_chain: {filename: tls.pem}, private_key: {filename: tls.pem}}] #tls
  clusters:
    - name: app
      load_assignment:
        cluster_name: app
        endpoints: [{lb_endpoints: [{endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: @UPSTREAM@}}}}]}]
stats_config: {stats_matcher: {reject_all: true}}
