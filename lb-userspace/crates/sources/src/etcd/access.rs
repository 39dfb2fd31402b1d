//! The flags that say how to reach etcd.

use std::path::PathBuf;
use std::time::Duration;

use lb_model::config::read_text;
use lb_model::problem::{Kind, Problem, Quoted};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use super::Etcd;
use super::proto::AuthenticateRequest;

#[derive(clap::Args)]
pub struct Access {
    /// The members of the etcd that holds the services, such as `https://10.0.9.1:2379`
    #[arg(long = "etcd", id = "etcd", value_name = "URL", num_args = 1.., value_delimiter = ',', help_heading = "Fleet")]
    urls: Vec<String>,
    /// Where the fleet's keys lie; several fleets can share one etcd
    #[arg(long, value_name = "KEY", default_value = "/lb", requires = "etcd", help_heading = "Fleet")]
    etcd_prefix: String,
    /// The certificates that etcd's must be signed by [default: the system's]
    #[arg(long, value_name = "FILE", requires = "etcd", help_heading = "Fleet")]
    etcd_ca: Option<PathBuf>,
    /// This client's certificate
    #[arg(long, value_name = "FILE", requires_all = ["etcd", "etcd_key"], help_heading = "Fleet")]
    etcd_cert: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long, value_name = "FILE", requires = "etcd_cert", help_heading = "Fleet")]
    etcd_key: Option<PathBuf>,
    /// The user to log in as
    #[arg(long, value_name = "NAME", requires_all = ["etcd", "etcd_password_file"], help_heading = "Fleet")]
    etcd_user: Option<String>,
    /// A file whose first line is that user's password
    #[arg(long, value_name = "FILE", requires = "etcd_user", help_heading = "Fleet")]
    etcd_password_file: Option<PathBuf>,
}

impl Access {
    /// None if no member is named. Nothing is sent yet.
    pub fn etcd(&self) -> Result<Option<Etcd>, Problem> {
        if self.urls.is_empty() {
            return Ok(None);
        }
        let members = self.urls.iter().map(|url| self.member(url.trim())).collect::<Result<_, _>>()?;
        let login = |(name, file): (&String, &PathBuf)| {
            let password =
                read_text(file)?.trim_start_matches('\u{feff}').lines().next().unwrap_or_default().to_owned();
            Ok::<_, Problem>(AuthenticateRequest { name: name.clone(), password })
        };
        let login = self.etcd_user.as_ref().zip(self.etcd_password_file.as_ref()).map(login).transpose()?;
        Ok(Some(Etcd::new(members, login, self.etcd_prefix.trim_end_matches('/').to_owned())?))
    }

    fn member(&self, url: &str) -> Result<Endpoint, Problem> {
        let usage = |error: String, help| Problem::new(error).help(help).kind(Kind::Usage);
        let is_whole = |it: &Endpoint| {
            matches!(it.uri().scheme_str(), Some("http" | "https")) && it.uri().port().is_some()
        };
        let member = Endpoint::from_shared(url.to_owned()).ok().filter(is_whole).ok_or_else(|| {
            usage(
                format!("{} is not the URL of an etcd member", Quoted(url)),
                "write it as https://10.0.9.1:2379",
            )
        })?;
        let member = member.connect_timeout(Duration::from_secs(1));
        if member.uri().scheme_str() == Some("http") {
            let error = format!("{url} is not encrypted, so no certificate would be used");
            let has_tls = self.etcd_ca.is_some() || self.etcd_cert.is_some();
            return if has_tls { Err(usage(error, "write https://")) } else { Ok(member) };
        }
        let host = member.uri().host().unwrap_or_default().trim_matches(['[', ']']);
        let mut tls = ClientTlsConfig::new().domain_name(host);
        tls = match &self.etcd_ca {
            Some(file) => tls.ca_certificate(Certificate::from_pem(read_text(file)?)),
            None => tls.with_native_roots(),
        };
        if let Some((certificate, key)) = self.etcd_cert.as_ref().zip(self.etcd_key.as_ref()) {
            tls = tls.identity(Identity::from_pem(read_text(certificate)?, read_text(key)?));
        }
        member.tls_config(tls).map_err(|error| {
            Problem::new("cannot set up TLS for etcd")
                .because(format!("{:#}", anyhow::Error::from(error)))
                .help("give --etcd-ca, --etcd-cert and --etcd-key files in PEM")
        })
    }
}
